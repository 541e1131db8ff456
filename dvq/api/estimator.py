"""LBG as a scikit-learn estimator."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dvq.api.support.arguments import (
    Data,
    Features,
    MeasureLike,
    RandomState,
    Start,
    Weights,
)
from dvq.api.support.coordinates import labelled_vectors
from dvq.api.support.data import surveyed
from dvq.api.support.fitting import Weighted, best_fit, check_count, distances, feed
from dvq.api.support.models import of_centres
from dvq.checked import validated
from dvq.datasets.partition import row_spans
from dvq.datasets.training_set import training_set
from dvq.datasets.weights import along_features, open_weights, with_weights
from dvq.design.options import EffortName, Options, Positive, Tolerance, start_of
from dvq.design.stream import Stream
from dvq.engine import connect
from dvq.engine.arrays import DaskRows, is_in_memory, map_rows, open_data
from dvq.errors import InputError
from dvq.labelling.labels import Nearest, gather_labels, lazy_labels
from dvq.limits import check_codewords
from dvq.measures import Distortion
from dvq.readers.base import VectorSource
from dvq.readers.reading import Components, Missing, Reading, few, listed
from dvq.readers.vectors.memory import has_mask, library_of
from dvq.storage.model import StoredModel


class LBG(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means on NumPy, pandas, Dask, zarr or xarray data: on the current Dask client, else on local threads.

    Parameters
    ----------
    n_clusters : int
        The number of codewords.
    init : str or array
        "split", "k-means||" (which "k-means++" means too), "pairwise", "random", or an array
        (n_clusters, n_features). With an array and `tol=0`, `fit` is exactly `max_iter` plain Lloyd
        iterations.
    max_iter, tol : int, float
        Iterations on all the data end after `max_iter`, or when distortion falls by less than this share.
    measure : str, array, callable or list, optional
        A name such as "cosine", a weight matrix, a function W(x), or a list of those. None is squared error.
    effort : {"fast", "default", "best"}
        Time against error. "fast" makes fewer passes over fewer rows, for a first look. "best" takes several
        times as long as "default", for a little less error. See docs/training.md.
    random_state : int, Generator, RandomState or None
        The seed.
    n_init : int or "auto"
        How many designs to make, from successive seeds. The best is kept. "auto" is one.
    features : str or list of str, optional
        The dimensions of a DataArray that make up one vector. Of a Dataset, all variables along them count.
    missing : {"refuse", "skip"}, optional
        "skip" leaves out rows with NaN, whose label is -1. Masked rows are skipped unless it is "refuse".
    algorithm, copy_x, verbose
        Taken as scikit-learn's `KMeans` takes them. They change nothing.

    Attributes
    ----------
    cluster_centers_ : array of shape (n_clusters, n_features)
        The codewords, in float64. If the features have coordinates, xarray holds them.
    labels_ : array of shape (n,)
        The codeword of each training vector; lazy for Dask or zarr data, and labelled for xarray's.
    inertia_ : float
        The weighted sum of the training vectors' distortions.
    n_iter_ : int
        The number of iterations on all the data, or of epochs of mini-batches.

    Examples
    --------
    >>> X = np.array([[0.0, 0], [0, 2], [10, 0], [10, 2]])
    >>> dvq.LBG(2, init="k-means++", n_init=3).fit(X).inertia_
    4.0
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Start = "split",
        max_iter: Positive = 100,
        tol: Tolerance = 1e-3,
        measure: MeasureLike | None = None,
        effort: EffortName = "default",
        random_state: RandomState = 0,
        n_init: Positive | Literal["auto"] = "auto",
        features: Features = None,
        missing: Missing = None,
        algorithm: Literal["lloyd", "elkan"] = "lloyd",
        copy_x: bool = True,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.measure = measure
        self.effort = effort
        self.random_state = random_state
        self.n_init = n_init
        self.features = features
        self.missing = missing
        self.algorithm = algorithm
        self.copy_x = copy_x
        self.verbose = verbose

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(LBG().get_params() | state)  # An older pickle has fewer parameters.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "skip"
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cluster_centers_")

    def fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Design the codebook.

        Parameters
        ----------
        X : array, sparse matrix, data frame, DataArray or Dataset
        y : ignored
        sample_weight : array of shape (n,), DataArray or str, optional
            A string names a column or a coordinate of X, or is such as "cos(lat)".

        Returns
        -------
        LBG
            This estimator, fitted.

        Examples
        --------
        >>> dvq.LBG(1).fit(np.array([[0.0], [4]]), sample_weight=[3, 1]).cluster_centers_
        array([[1.]])
        """
        given = validated(LBG.__init__, self.get_params(deep=False))
        data, measure = self._open(X, sample_weight, reset=True)
        source, (count, width), k = data.source, data.source.shape, given["n_clusters"]
        check_codewords(k)
        check_count(k, count)
        distortion = Distortion.parse(measure, width)
        start = start_of(self.init, k, distortion, source.components.columns)
        options = Options(start, self.effort, given["max_iter"], given["tol"], self._seed())
        tries = 1 if given["n_init"] == "auto" or not isinstance(options.init, str) else given["n_init"]
        fit, distortion, self._mass, labels = best_fit(data, distortion, k, options, tries)
        self._keep(fit["design"]["codebook"], distortion, replace(source.components, width=width))
        self._stream: Stream | None = None
        self.inertia_, self.n_iter_ = fit["error"], fit["iterations"]
        self.labels_ = _labelled(X, source, self._lazy_labels(data) if labels is None else labels, "labels")
        return self

    def partial_fit(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> Self:
        """Go on with one more batch, of any size, after earlier ones or after `fit`.

        All rows so far count alike, in whatever order they came. `labels_` and `inertia_` are the batch's.

        Parameters
        ----------
        X : array, sparse matrix, data frame, DataArray or Dataset
        y : ignored
        sample_weight : array of shape (n,), DataArray or str, optional
            As for `fit`.

        Returns
        -------
        LBG
            This estimator, fitted to all its batches.

        Examples
        --------
        >>> means = dvq.LBG(2)
        >>> for batch in [[0.0]], [[2.0]], [[10.0], [12.0]]:
        ...     means = means.partial_fit(batch)
        >>> sorted(means.cluster_centers_[:, 0].tolist())
        [1.0, 11.0]
        """
        k = validated(LBG.__init__, self.get_params(deep=False))["n_clusters"]
        is_first = not self.__sklearn_is_fitted__()
        data, measure = self._open(X, sample_weight, reset=is_first)
        source, width = data.source, data.source.shape[1]
        options = Options(effort=self.effort, seed=self._seed())
        with connect(in_memory=is_in_memory(source)) as cluster:
            if is_first:
                check_codewords(k)
                typed, components = Distortion.parse(measure, width), replace(source.components, width=width)
                start = Options(start_of(self.init, k, typed, components.columns))
                distortion = surveyed(cluster, source, typed, data.weights)
                stream = Stream.start(k, width, start.surveyed(typed, distortion))
            elif k != self._n_features_out:
                raise InputError(f"n_clusters was {self._n_features_out} so far, and is now {k}: call fit")
            else:
                stream, distortion, components = self._so_far(), self._distortion, self._like
            threads = cluster.local_threads
        self._stream, labels, self.inertia_ = feed(stream, data, distortion, options, threads)
        self._keep(self._stream.codebook, distortion, components)
        self.labels_, self.n_iter_ = _labelled(X, source, labels, "labels"), 1
        return self

    def predict(self, X: Data) -> Any:
        """The nearest codeword of each vector.

        Parameters
        ----------
        X : array, sparse matrix, data frame, DataArray or Dataset
            Columns, variables and features are matched by name with those of `fit`.

        Returns
        -------
        int32 array of shape (n,)
            A row that is skipped has -1. Dask data gives a lazy result, and xarray's a DataArray.

        Examples
        --------
        >>> X = np.array([[0.0], [10]])
        >>> dvq.LBG(2, init=X, missing="skip").fit(X).predict([[9], [np.nan]])
        array([ 1, -1], dtype=int32)
        """
        source, label = self._open(X)[0].source, Nearest(self._words)
        if isinstance(source, DaskRows):
            return _labelled(X, source, lazy_labels(source, self._distortion, label).labels, "labels")
        with connect(in_memory=is_in_memory(source)) as cluster:
            return _labelled(X, source, gather_labels(cluster, source, self._distortion, label), "labels")

    def transform(self, X: Data) -> Any:
        """The distance of each vector from each codeword: the root of its distortion.

        Parameters
        ----------
        X : array, sparse matrix, data frame, DataArray or Dataset

        Returns
        -------
        float64 array of shape (n, n_clusters)
            A row that is skipped is NaN. Dask data gives a lazy result, and xarray's a DataArray.

        Examples
        --------
        >>> X = np.array([[0.0], [10]])
        >>> dvq.LBG(2, init=X).fit(X).transform([[3]])
        array([[3., 7.]])
        """
        source = self._open(X)[0].source
        of_rows = partial(distances, self._distortion, self._words, source.skips)
        if isinstance(source, DaskRows):
            lazy = map_rows(of_rows, source.array, np.float64, self._n_features_out)
            return _labelled(X, source, lazy, "distance", "cluster")
        found = np.concatenate([of_rows(source.read(a, b), a) for a, b in row_spans(*source.shape)])
        return _labelled(X, source, found, "distance", "cluster")

    def score(self, X: Data, y: object = None, sample_weight: Weights | None = None) -> float:
        """How well the codebook fits some vectors. Higher is better.

        Parameters
        ----------
        X : array, sparse matrix, data frame, DataArray or Dataset
        y : ignored
        sample_weight : array of shape (n,), DataArray or str, optional
            As for `fit`.

        Returns
        -------
        float
            Minus the weighted sum of the vectors' distortions.

        Examples
        --------
        >>> X = np.array([[0.0], [10]])
        >>> dvq.LBG(2).fit(X).score([[3], [9]])
        -10.0
        """
        (source, weights), _ = self._open(X, sample_weight)
        with (
            connect(in_memory=is_in_memory(source)) as cluster,
            training_set(cluster, source, self._distortion, weights) as data,
        ):
            return -float(data.cells(self._words).error.sum())

    @property
    def _like(self) -> Components:
        """What was fitted on. An earlier release's pickle knows only the names of columns."""
        return vars(self).get("_components") or Components(tuple(getattr(self, "feature_names_in_", ())))

    @property
    def _centres(self) -> NDArray:
        centres = self.cluster_centers_
        parts = centres.values() if hasattr(centres, "data_vars") else [centres]
        cells = np.hstack([np.reshape(np.asarray(part), (len(part), -1)) for part in parts])
        return cells if (kept := self._like.kept(cells.shape[1])) is None else cells[:, kept]

    @property
    def _words(self) -> NDArray:
        return self._distortion.forward(self._centres)

    @property
    def _quantizer(self) -> StoredModel:
        return of_centres(self._centres, self._like)

    def _keep(self, codebook: NDArray, distortion: Distortion, components: Components) -> None:
        self._distortion, self._components, self._n_features_out = distortion, components, len(codebook)
        self.cluster_centers_: Any = distortion.inverse(codebook)
        if components.features:
            self.cluster_centers_ = labelled_vectors(self.cluster_centers_, components, "cluster")

    def _lazy_labels(self, data: Weighted) -> object:
        from dask.array import from_array

        source = data.source
        lazy = DaskRows(
            source.array
            if isinstance(source, DaskRows)
            else from_array(_Sliced(source), ("auto", -1), name=False)
        )
        lazy.skips = data.has_gaps
        return lazy_labels(lazy, self._distortion, Nearest(self._words)).labels

    def _so_far(self) -> Stream:
        """An earlier release's pickle kept no weights: its labels tell them, or if lazy only their number."""
        if (stream := vars(self).get("_stream")) is not None:
            return replace(stream, codebook=self._words)
        k, labels = self._n_features_out, getattr(self.labels_, "variable", self.labels_)
        if (mass := vars(self).get("_mass")) is None:
            labels = labels.data if library_of(labels) == "xarray" else labels
            is_held = isinstance(labels, np.ndarray)
            mass = np.bincount(labels[labels >= 0], minlength=k) if is_held else np.full(k, labels.size / k)
        return Stream.after_fit(self._words, mass.astype(np.float64), self.inertia_)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral) and int(self.random_state) >= 0:
            return int(self.random_state)
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(1 << 31))
        return int(check_random_state(self.random_state).randint((1 << 31) - 1))

    def _open(self, X: Data, weights: Weights | None = None, reset: bool = False) -> tuple[Weighted, object]:
        """The data, and the measure with any weights that vary within a vector."""
        if not reset:
            check_is_fitted(self)
        like = Components() if reset else self._like
        reading = with_weights(Reading.of(features=self.features, missing=self.missing, like=like), weights)
        library, given = library_of(X), X
        labels = list(getattr(X, "columns", ())) if library in ("pandas", "dask") else []
        # Numbers alone are only places. Beside a name, they are names too.
        is_named = any(isinstance(label, str) and label != reading.weights for label in labels)
        names = [str(label) for label in labels if label != reading.weights] if is_named else []
        if names and (reset or like.columns):
            # As in scikit-learn, every column is a feature, whatever its name.
            if absent := [name for name in like.columns if name not in names]:
                raise InputError(
                    f"LBG was fitted on {listed('column', like.columns)}, and X has no {few(absent)}"
                )
            reading = replace(reading, column=like.columns or tuple(names))
        elif library not in ("dask", "zarr", "xarray") and not _is_special(X) and not reading.features:
            # Workers look for NaN, and name its row.
            X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
        source = open_data(X, reading=reading)
        if not isinstance(source, VectorSource):
            raise InputError("LBG takes vectors; dvq.train takes pictures")
        if X is given:
            self._note_features(source, reset)
        measure, by_row = along_features(self.measure, weights, source, reading)
        return Weighted(source, open_weights(by_row, source, X, reading)), measure

    def _note_features(self, source: VectorSource, reset: bool) -> None:
        """What `validate_data` does, for data that it would load whole or not understand."""
        width, names = source.shape[1], source.components.columns
        if reset:
            self.n_features_in_ = width
            self.__dict__.pop("feature_names_in_", None)
            if len(names) == width:
                self.feature_names_in_ = np.array(names, object)
        elif width != self.n_features_in_:
            raise InputError(
                f"X has {width} features, but LBG is expecting {self.n_features_in_} features as input"
            )


def _is_special(X: object) -> bool:
    """Whether an array has a mask or a type that scikit-learn's checks would lose."""
    is_small = isinstance(X, np.ndarray) and X.dtype.type.__module__ == "ml_dtypes"
    return is_small or has_mask(X) or library_of(X) == "h5py"


def _labelled(X: object, source: VectorSource, values: object, name: str, *tail: str) -> Any:
    return source.grid.labelled(values, name, *tail) if source.grid and library_of(X) == "xarray" else values


class _Sliced:
    """A source, as Dask reads an array. Released pickles name it here."""

    def __init__(self, source: VectorSource) -> None:
        self._source, self.shape, self.dtype, self.ndim = source, source.shape, source.dtype, 2

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray:
        return self._source.read(*key[0].indices(self.shape[0])[:2])[:, key[1]]
