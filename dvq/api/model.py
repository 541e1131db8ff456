"""A trained model, as users hold it."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dvq.api.support.arguments import Data, Values
from dvq.storage.locations import Location
from dvq.storage.model import StoredModel, as_model


class Model(StoredModel):
    """A quantizer or a JPEG decoder, as `train`, `train_decoder` and `load` return it.

    Attributes
    ----------
    codebook : ndarray
        A quantizer's codewords. ``model[name]`` gives any other array.
    settings : dict
        How the model was designed, and its distortion on the training set.
    history : list of dict
        The stage, the distortion and the time of each step of the design.
    fingerprint : str
        Sixteen hexadecimal digits that depend on the settings and the arrays.

    Examples
    --------
    >>> X = np.array([[0.0, 0], [0, 2], [10, 0], [10, 2]])
    >>> model = dvq.train(X, k=2)
    >>> model.decode(model.encode(X[:2]))
    array([[0., 1.],
           [0., 1.]])
    """

    def encode(self, X: Data) -> Any:
        """The code of each vector.

        Parameters
        ----------
        X : array of shape (n, d)
            It may be whatever `assign` reads. A Dask array or frame gives a lazy result.

        Returns
        -------
        array of shape (n,), or (n, s) if the scheme has several symbols

        Examples
        --------
        >>> dvq.train(np.eye(4), k=2, scheme="product:parts=2").encode(np.eye(4)).shape
        (4, 2)
        """
        from dvq.api.assign import assign, lazy_codes
        from dvq.readers.vectors.memory import library_of

        return lazy_codes(X, self) if library_of(X) == "dask" else assign(X, self)

    def decode(self, codes: Values) -> Any:
        """The vector that each code stands for.

        Parameters
        ----------
        codes : array of shape (n,) or (n, s)
            As `encode` returns them. A Dask array gives a lazy result.

        Returns
        -------
        float64 array of shape (n, d)
            A DataArray of labels gives a cube with its coordinates, which is NaN where the label is -1.

        Examples
        --------
        >>> model = dvq.train(np.array([[1.0, 2], [3, 4]]), k=1)
        >>> model.decode([0])
        array([[2., 3.]])
        """
        from dvq.api.support.codes import as_codes, decoded
        from dvq.engine.arrays import is_dask, map_rows
        from dvq.schemes import vector_quantizer

        symbols = len(vector_quantizer(self).alphabets(self))
        if hasattr(codes, "coords"):
            from dvq.api.support.coordinates import decoded_cube

            return decoded_cube(self, codes, symbols)
        array: Any = codes if is_dask(codes) else np.asarray(codes)
        array, decode = as_codes(self, array), partial(decoded, self)
        return (
            map_rows(decode, array, np.float64, self.settings["width"]) if is_dask(array) else decode(array)
        )

    def to_xarray(self) -> Any:
        """The codebook, with the coordinates or the columns that it was trained on.

        Returns
        -------
        DataArray, or a Dataset for a cube of several variables
            On the dimension ``codeword`` and the features. A product codebook has parts, and no coordinates.
            Variables have the attributes that they had in training, such as their units.

        Examples
        --------
        >>> import xarray as xr
        >>> cube = xr.DataArray(np.ones((3, 4, 5)), {"band": ["r", "g", "b"]}, ("band", "y", "x"))
        >>> dvq.train(cube, k=1, features="band").to_xarray().sel(band="g").values
        array([1.])
        """
        from dvq.api.support.coordinates import labelled_codebook

        return labelled_codebook(as_model(self, "quantizer"))

    def save(self, output: Location, overwrite: bool = False) -> None:
        """Write the model, whole or not at all.

        Parameters
        ----------
        output : location
            The zarr group that `load` will open.
        overwrite : bool
            Replace an output that exists.

        Examples
        --------
        >>> dvq.train(np.eye(3), k=3).save("saved.zarr")
        >>> dvq.load("saved.zarr").settings["k"]
        3
        """
        super().save(output, overwrite)

    def to_faiss(self) -> Any:
        """This quantizer as a faiss index.

        Returns
        -------
        faiss.Index
            For one codebook, a flat index of the codewords, whose ``search`` gives labels. For a product,
            residual or additive model, an empty trained index, to ``add`` vectors to.

        Examples
        --------
        >>> model = dvq.train(np.eye(3), k=3)
        >>> model.to_faiss().search(model.codebook, 1)[1].ravel()
        array([0, 1, 2])
        """
        from dvq.api.support.hand_over import to_faiss

        return to_faiss(self)

    def pack(self, codes: ArrayLike) -> NDArray:
        """Codes as the bytes that the index of `to_faiss` stores, and its ``sa_decode`` takes.

        Parameters
        ----------
        codes : array of shape (n, s)
            As `encode` returns them, from a product, residual or additive model.

        Returns
        -------
        uint8 array of shape (n, bytes)
            The symbols lie end to end, in log2(k) bits each.

        Examples
        --------
        >>> dvq.train(np.eye(4), k=4, scheme="product:parts=2").pack([[1, 2]])
        array([[9]], dtype=uint8)
        """
        from dvq.api.support.hand_over import packed_codes

        return packed_codes(self, codes)

    def to_sklearn(self, dtype: str = "float32") -> Any:
        """This codebook as a fitted ``KMeans``, which can be saved with joblib and used without dvq.

        Parameters
        ----------
        dtype : {"float32", "float64"}
            scikit-learn predicts only for arrays of the same type as the centres.

        Returns
        -------
        sklearn.cluster.KMeans
            Its ``labels_`` is empty, since a model keeps none.

        Examples
        --------
        >>> model = dvq.train(np.eye(3), k=3)
        >>> model.to_sklearn("float64").predict(model.codebook)
        array([0, 1, 2], dtype=int32)
        """
        from dvq.api.support.hand_over import to_sklearn

        return to_sklearn(self, dtype)


def load(path: Location) -> Model:
    """Open a model that `train` or `train_decoder` wrote.

    Parameters
    ----------
    path : str or path
        A local path, or an fsspec URL.

    Returns
    -------
    Model

    Examples
    --------
    >>> _ = dvq.train(np.eye(3), "three.zarr", k=3)
    >>> dvq.load("three.zarr").codebook.shape
    (3, 3)
    """
    return Model.read(path)
