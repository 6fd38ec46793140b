"""The paper's real data sets.

A file is looked for in `BADAG_DATA_DIR`, then in a cache (`BADAG_CACHE_DIR`, or the system's cache folder). The sets
that have a stable public file are then downloaded into the cache.
"""

import os
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from badag_jax._src.utils.extras import need
from badag_jax.experiments.readers import read_libsvm, read_mat, read_npz

T = TypeVar("T")


class DatasetNotFound(FileNotFoundError):
    """A data set is not on this machine, and could not be downloaded. The message says where to get it and put it.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> issubclass(ex.DatasetNotFound, FileNotFoundError)
        True
    """


class Dataset(NamedTuple):
    file: str
    rows: int
    features: int
    credit: str
    source: str
    """Where a person can get it."""
    url: str | None = None


_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_AS_NPZ = ", saved with `numpy.savez(file, X=X, y=y)`, one sample per row"

DATASETS = {
    "mushrooms": Dataset(
        "mushrooms",
        8124,
        112,
        "J. Schlimmer (UCI Mushroom), encoded by C.-C. Chang and C.-J. Lin",
        "the LIBSVM data collection",
        _LIBSVM + "mushrooms",
    ),
    "gisette": Dataset(
        "gisette_valid.npz",
        1000,
        5000,
        "I. Guyon, S. Gunn, A. Ben-Hur and G. Dror",
        "the validation part of Gisette in the UCI Machine Learning Repository" + _AS_NPZ,
    ),
    "mnist": Dataset(
        "mnist_test.npz",
        10000,
        784,
        "Y. LeCun, C. Cortes and C. J. C. Burges",
        "the test part of MNIST, with the digits as labels" + _AS_NPZ,
    ),
    "reged0": Dataset(
        "reged0_train.npz",
        500,
        999,
        "I. Guyon, C. Aliferis, G. Cooper, A. Elisseeff, J.-P. Pellet, P. Spirtes and A. Statnikov",
        "the training part of REGED0 from the Causation and Prediction Challenge (WCCI 2008)" + _AS_NPZ,
    ),
    "a9a": Dataset(
        "a9a",
        32561,
        123,
        "B. Becker and R. Kohavi (UCI Adult), binarised by J. Platt",
        "the LIBSVM data collection",
        _LIBSVM + "a9a",
    ),
    "musk": Dataset(
        "musk1.npz",
        476,
        166,
        "D. Chapman and A. Jain, donated by T. Dietterich",
        "Musk (Version 1) in the UCI Machine Learning Repository, without its two name columns" + _AS_NPZ,
    ),
    "cbcl": Dataset(
        "CBCL.mat",
        2429,
        361,
        "MIT Center for Biological and Computational Learning, as distributed with N. Gillis's book on NMF",
        "the folder 'data sets' of the repository vleplat/nmfbook on GitHub",
        "https://raw.githubusercontent.com/vleplat/nmfbook/HEAD/data%20sets/CBCL.mat",
    ),
}
"""For the name of each data set, its file, its size, its creators and where to get it."""


def load_classification(name: str, *, download: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Loads one of the paper's classification data sets.

    The columns of a LIBSVM file count from 1, unless it has a column 0 or scikit-learn's comment that they are
    zero-based. So if you write one whose first column is all zeros, give `dump_svmlight_file` a `comment`.

    Args:
        name: `"mushrooms"`, `"gisette"`, `"mnist"`, `"reged0"`, `"a9a"` or `"musk"`.
        download: Whether to download the file into the cache if it is not found and has a public address.

    Returns:
        The pair `(X, y)`, with unscaled features and the labels ±1. In `"mnist"`, odd digits are +1 and even ones -1.

    Raises:
        DatasetNotFound: If the file is not in `BADAG_DATA_DIR` or the cache, and could not be downloaded.
        ValueError: If the file does not hold this data set.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> try:
        ...     X, y = ex.load_classification("musk", download=False)
        ...     assert X.shape == (476, 166)
        ... except ex.DatasetNotFound as error:
        ...     assert "musk1.npz" in str(error)
    """
    if name not in DATASETS or name == "cbcl":
        raise ValueError(f"`name` must be one of {', '.join(n for n in DATASETS if n != 'cbcl')}, not {name!r}.")
    dataset = DATASETS[name]

    def read(path: pathlib.Path) -> tuple[np.ndarray, np.ndarray]:
        X, y = (read_npz if dataset.file.endswith(".npz") else read_libsvm)(path, dataset.features)
        if not (np.isfinite(X).all() and np.isfinite(y).all()):
            raise ValueError(f"{path} contains NaN or infinity.")
        y = y % 2 if name == "mnist" else y
        if len(np.unique(y)) != 2:
            raise ValueError(f"{path} must have two classes, not {len(np.unique(y))}.")
        return X, np.where(y == y.max(), 1, -1)

    return _load(name, read, lambda data: len(data[1]), download)


def load_faces(*, download: bool = True) -> np.ndarray:
    """Loads the CBCL faces.

    Args:
        download: Whether to download the file into the cache if it is not found and has a public address.

    Returns:
        A 361 × 2429 matrix with entries in (0, 1]. Each column is a 19 × 19 image in column-major order. A file of
            8-bit pixels p gives (p + 1) / 256, as the published one has them.

    Raises:
        DatasetNotFound: If the file is not in `BADAG_DATA_DIR` or the cache, and could not be downloaded.
        ValueError: If the file does not hold this data set.

    Examples:
        >>> from badag_jax import experiments as ex
        >>> try:
        ...     assert ex.load_faces(download=False).shape == (361, 2429)
        ... except ex.DatasetNotFound as error:
        ...     assert "CBCL.mat" in str(error)
    """

    def read(path: pathlib.Path) -> np.ndarray:
        faces = read_mat(path, "X")
        if faces.ndim != 2 or 361 not in faces.shape:
            raise ValueError(f"{path} must hold faces of 361 pixels, not an array of shape {faces.shape}.")
        faces = (faces + 1.0) / 256 if faces.dtype == np.uint8 else faces.astype(float)
        if not np.isfinite(faces).all():
            raise ValueError(f"{path} contains NaN or infinity.")
        if np.any((faces < 0) | (faces > 1)):
            raise ValueError(
                f"{path} must hold pixels between 0 and 1 or of type uint8, "
                f"but they go from {faces.min():g} to {faces.max():g}."
            )
        return faces if len(faces) == 361 else faces.T

    return _load("cbcl", read, lambda faces: faces.shape[1], download)


def _load(name: str, read: Callable[[pathlib.Path], T], rows: Callable[[T], int], download: bool) -> T:
    dataset = DATASETS[name]
    own = os.environ.get("BADAG_DATA_DIR")
    if own and (path := pathlib.Path(own, dataset.file).expanduser()).is_file():
        return read(path)
    pooch: Any = need("pooch", "experiments")
    cache = pathlib.Path(os.environ.get("BADAG_CACHE_DIR") or pooch.os_cache("badag_jax")).expanduser()
    if (cache / dataset.file).is_file():
        return read(cache / dataset.file)

    def fetch_and_check(url: str, target: str, owner: Any) -> None:
        # The live files' hashes are not known, so a download is kept only if it reads as the whole data set.
        pooch.HTTPDownloader(timeout=20)(url, target, owner)
        if (found := rows(read(pathlib.Path(target)))) != dataset.rows:
            raise ValueError(f"it has {found} samples instead of {dataset.rows}")

    failure = ""
    if download and dataset.url is not None:
        try:
            pooch.retrieve(dataset.url, known_hash=None, fname=dataset.file, path=cache, downloader=fetch_and_check)
        except (OSError, ValueError) as error:
            failure = f" The download failed: {error}"
        else:
            return read(cache / dataset.file)
    source = f"{dataset.source} ({dataset.url})" if dataset.url else dataset.source
    raise DatasetNotFound(
        f"The data set {name!r} was not found. Get it from {source}. "
        f"Name it {dataset.file}, and put it in the folder that BADAG_DATA_DIR names (now {own or 'not set'}) "
        f"or in {cache}.{failure}"
    )
