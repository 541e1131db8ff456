"""The types of the verbs' arguments that take many forms.

Editors and type checkers see the unions. At run time each is a name for `object`, which `checked` passes
untouched: whoever opens the value knows all its forms, and no library is imported for a type's sake.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NewType, Protocol, TypeAlias

Size: TypeAlias = str | int | Sequence[int]  # Such as "8x4", 8 or (8, 4).

if TYPE_CHECKING:
    from numpy import random
    from numpy.typing import ArrayLike, NDArray
    from xarray import Dataset

    from dvq.readers.reading import Names
    from dvq.storage.locations import Location
    from dvq.storage.model import StoredModel

    class Shaped(Protocol):
        """An array or a table of any library: pandas, Arrow, SciPy, Dask, zarr, HDF5, PyTorch."""

        @property
        def shape(self) -> object: ...

    class Fitted(Protocol):
        """An `LBG`, or an estimator of scikit-learn's such as `KMeans`."""

        @property
        def cluster_centers_(self) -> object: ...

    Values: TypeAlias = ArrayLike | Shaped
    Data: TypeAlias = Location | Sequence[Location] | Values | Dataset
    StoredModelLike: TypeAlias = StoredModel | Location
    ModelLike: TypeAlias = StoredModel | Location | Values | Fitted
    Start: TypeAlias = StoredModel | Location | Values  # A string may also name a method.
    Weights: TypeAlias = Location | Values  # A string may also name a column.
    _Measure: TypeAlias = str | Values | Callable[[NDArray], ArrayLike]
    MeasureLike: TypeAlias = _Measure | Sequence[_Measure]
    RandomState: TypeAlias = int | random.Generator | random.RandomState | None
    Features: TypeAlias = Names
    Files: TypeAlias = Location | Sequence[Location] | bytes | NDArray  # Or what one of them holds.
else:
    Values = NewType("Values", object)
    Data = NewType("Data", object)
    StoredModelLike = NewType("StoredModelLike", object)
    ModelLike = NewType("ModelLike", object)
    Start = NewType("Start", object)
    Weights = NewType("Weights", object)
    MeasureLike = NewType("MeasureLike", object)
    RandomState = NewType("RandomState", object)
    Features = NewType("Features", object)
    Files = NewType("Files", object)
