"""Readers for the data sets' file formats."""

import io
import pathlib
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np

from badag_jax._src.inputs import is_scipy_sparse
from badag_jax._src.utils.extras import need

DAMAGE = (ValueError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
"""What NumPy and SciPy raise for a file with a wrong byte in it."""


def read_libsvm(path: pathlib.Path, features: int) -> tuple[np.ndarray, np.ndarray]:
    """The width is given, because a subset may not mention the last feature."""
    load = need("sklearn.datasets", "experiments").load_svmlight_file
    try:
        lines = [" ".join(line.split()) for line in path.read_text(encoding="utf-8-sig").splitlines()]
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text. Unpack it, or save it again as UTF-8: {error}") from error
    # scikit-learn writes such a comment. Without one, "auto" counts from 0 only if there is a column 0.
    headers = {"# Column indices are zero-based": True, "# Column indices are one-based": False}
    zero_based = next((headers[line] for line in lines if line in headers), "auto")
    try:
        X, y = load(io.BytesIO("\n".join(lines).encode()), n_features=features, zero_based=zero_based)
    except ValueError as error:
        wanted = f"features 1 to {features}, or 0 to {features - 1}"
        raise ValueError(f"{path} is not a LIBSVM file with {wanted}: {error}") from error
    return X.toarray(), y


def read_npz(path: pathlib.Path, features: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            X = _real(arrays["X"])
            y = _real(arrays["y"]).ravel()
    except (KeyError, *DAMAGE) as error:
        raise ValueError(f"{path} must be an .npz file with numeric arrays X and y: {error}") from error
    if X.ndim < 2 or len(X) != len(y) or X.size != len(y) * features:
        raise ValueError(f"{path} must have {features} features and a label per row, not X {X.shape} and y {y.shape}.")
    return X.reshape(len(y), features), y


def _real(array: np.ndarray) -> np.ndarray:
    """Text is read as the numbers that it spells."""
    if array.dtype.kind not in "biufUS":
        raise ValueError(f"an array of {array.dtype} does not hold real numbers")
    return array.astype(float)


def read_mat(path: pathlib.Path, name: str) -> np.ndarray:
    """A dense array of real numbers, as floats unless it was of type uint8 in MATLAB."""
    scipy_io: Any = need("scipy.io", "experiments")
    try:
        contents = scipy_io.loadmat(path, spmatrix=False)
        classes = {variable: kind for variable, _, kind in scipy_io.whosmat(path)}
    except NotImplementedError as error:
        raise ValueError(
            f"{path} is a MATLAB v7.3 (HDF5) file, which SciPy cannot read. "
            f"Save it again in MATLAB with `save('{path.name}', '{name}', '-v7')`."
        ) from error
    except (*DAMAGE, IndexError, TypeError, scipy_io.matlab.MatReadError) as error:
        raise ValueError(f"{path} is not a readable MATLAB file: {error}") from error
    if name not in contents:
        found = [key for key in contents if not key.startswith("__")]
        raise ValueError(f"{path} must have a variable {name}, but it has {found}.")
    array = contents[name].toarray() if is_scipy_sparse(contents[name]) else contents[name]
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path} must have real numbers in {name}, not {array.dtype}.")
    # MATLAB stores logicals, and doubles that are small integers, as bytes. `mat_dtype` would drop imaginary parts.
    return array if classes[name] == "uint8" else array.astype(float)
