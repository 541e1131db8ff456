"""LBG as a scikit-learn estimator."""

from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dvq.checked import validated
from dvq.design.labels import Nearest, for_one_search, gather_labels, nearest_labels
from dvq.design.lbg import design_codebook, measured, warn_of_unused
from dvq.design.options import EffortName, Options, Positive, Tolerance
from dvq.design.partition import Partition
from dvq.design.training_set import training_set
from dvq.engine import connect, open_run
from dvq.engine.arrays import DaskRows, is_dask, map_rows, open_data, open_weights, unwrapped
from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.measures import Distortion
from dvq.readers.base import ArraySource, VectorSource, check_values


class LBG(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means on NumPy, Dask, zarr or xarray data: on the current Dask client, else on local threads.

    Parameters
    ----------
    n_clusters
        The number of codewords.
    init
        "split", "k-means||", "random", or an array (n_clusters, n_features). With an array and `tol=0`,
        `fit` is exactly `max_iter` plain Lloyd iterations.
    max_iter, tol
        Iterations on all the data end after `max_iter`, or when distortion falls by less than this share.
    measure
        A name such as "cosine", a weight matrix, a function W(x), or a list of those. None is squared error.
    effort
        "fast", "default" or "best".
    random_state
        The seed.

    Attributes
    ----------
    cluster_centers_
        The codewords, (n_clusters, n_features) float64.
    labels_
        The codeword of each training vector; a lazy Dask array for Dask or zarr data.
    inertia_
        The weighted sum of the training vectors' distortions.
    n_iter_
        The number of iterations on all the data, or of epochs of mini-batches.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "split",
        max_iter: Positive = 100,
        tol: Tolerance = 1e-3,
        measure: Any = None,
        effort: EffortName = "default",
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.measure = measure
        self.effort = effort
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Design the codebook."""
        given, source = validated(LBG.__init__, self.get_params(deep=False)), self._open(X, reset=True)
        (count, width), k = source.shape, given["n_clusters"]
        check_codewords(k)
        if k > count:
            raise InputError(f"there are more codewords (n_clusters={k}) than vectors (n_samples={count})")
        distortion, weights = Distortion.parse(self.measure, width), open_weights(sample_weight, count)
        options = Options(self.init, self.effort, given["max_iter"], given["tol"], self._seed())
        options = options.ready(k, distortion)
        with (
            connect() as cluster,
            open_run("LBG", cluster, None, dict) as run,
            training_set(cluster, source, distortion, weights) as training,
        ):
            fit, in_memory = design_codebook(training, k, options, run), isinstance(source, ArraySource)
            if fit.get("estimated"):
                fit, labels = measured(training, fit, in_memory)
            elif in_memory:
                labels = training.partitions.map(Partition.labels, fit["design"]["codebook"])
            if in_memory:
                self.labels_ = np.concatenate(labels)
        warn_of_unused(fit)
        self._distortion, self._n_features_out = training.distortion, k
        self.cluster_centers_ = self._distortion.inverse(fit["design"]["codebook"])
        self.inertia_, self.n_iter_ = fit["error"], fit["iterations"]
        if not in_memory:
            self.labels_ = self._lazily(_labels, _as_dask(source), np.int32)
        return self

    def predict(self, X: Any) -> Any:
        """The nearest codeword of each vector. A Dask array gives a lazy one."""
        source = self._open(X)
        if isinstance(source, DaskRows):
            return self._lazily(_labels, source.array, np.int32)
        with connect() as cluster:
            label = Nearest(self._words)
            return gather_labels(cluster, source, self._distortion, label)

    def transform(self, X: Any) -> Any:
        """The root of each vector's distortion to each codeword. A Dask array gives a lazy one."""
        source = self._open(X)
        if isinstance(source, DaskRows):
            return self._lazily(_distances, source.array, np.float64, len(self._words))
        return _distances(source.read(0, source.shape[0]), self._distortion, self._words)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of the vectors' distortions."""
        source = self._open(X)
        weights = open_weights(sample_weight, source.shape[0])
        with connect() as cluster, training_set(cluster, source, self._distortion, weights) as data:
            return -float(data.cells(self._words).error.sum())

    @property
    def _words(self) -> NDArray:
        return self._distortion.forward(self.cluster_centers_)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral) and int(self.random_state) >= 0:
            return int(self.random_state)
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(1 << 31))
        return int(check_random_state(self.random_state).randint((1 << 31) - 1))

    def _open(self, X: Any, reset: bool = False) -> VectorSource:
        if not reset:
            check_is_fitted(self)
        X = unwrapped(X)
        if not is_dask(X) and not type(X).__module__.startswith("zarr."):
            # Workers look for NaN, and name its row.
            return _vectors(validate_data(self, X, reset=reset, ensure_all_finite=False))
        source = _vectors(X)
        validate_data(self, np.empty((1, source.shape[1])), reset=reset, skip_check_array=True)
        return source

    def _lazily(self, function: Any, array: Any, dtype: type, *tail: int) -> Any:
        return map_rows(
            partial(function, distortion=self._distortion, codebook=self._words), array, dtype, *tail
        )


def _vectors(data: Any) -> VectorSource:
    source = open_data(data)
    assert isinstance(source, VectorSource)
    return source


def _as_dask(source: VectorSource) -> Any:
    from dask.array import from_array

    return (
        source.array
        if isinstance(source, DaskRows)
        else from_array(_Sliced(source), ("auto", -1), name=False)
    )


class _Sliced:
    """A source, as Dask reads an array."""

    def __init__(self, source: VectorSource) -> None:
        self._source, self.shape, self.dtype, self.ndim = source, source.shape, source.dtype, 2

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray:
        return self._source.read(*key[0].indices(self.shape[0])[:2])[:, key[1]]


def _labels(rows: NDArray, distortion: Distortion, codebook: NDArray) -> NDArray:
    check_values(rows, ArraySource(rows), 0)
    return nearest_labels(distortion.vectors(rows), codebook)


def _distances(rows: NDArray, distortion: Distortion, codebook: NDArray) -> NDArray:
    from scipy.spatial.distance import cdist

    check_values(rows, ArraySource(rows), 0)
    batch = distortion.vectors(rows)
    if batch.pixel_weights is None and batch.matrices is None:
        squares = cdist(batch.rows, codebook, "sqeuclidean")
    else:
        vectors = for_one_search(batch, 1)
        squares = np.column_stack([vectors.nearest(word[None])[1] for word in codebook])
    return np.sqrt(squares if batch.weights is None else squares * batch.weights[:, None])
