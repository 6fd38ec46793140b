"""A file of named arrays under a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import io
import json
import os
import pathlib
import shutil
import time
import uuid
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

FORMAT = "badag_jax"
VERSION = 6

LONGEST_STEM = 50
"""A partial file has so many characters of the name, which may itself be as long as the system allows."""
ABANDONED_AFTER = 3600
"""Seconds. A partial file that is younger may belong to another writer."""


def as_path(path: Any, name: str) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a file's path, not {path!r}.")
    path = pathlib.Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a device, a pipe or a socket"
        raise ValueError(f"`{name}` must be a file's path, but {path} is {kind}.")
    return path


def write(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    # The .npy format lacks the dtypes that JAX adds, so such an array is stored as integers with the same bits.
    raw = {name: array.dtype.name for name, array in arrays.items() if array.dtype.type.__module__ != "numpy"}
    stored: dict[str, Any] = {name: a.view(f"u{a.itemsize}") if name in raw else a for name, a in arrays.items()}
    text = json.dumps({"format": FORMAT, **header, "raw": raw, "arrays": len(arrays)})
    if not path.parent.parent.is_dir():
        # Making it would hide that a drive is not mounted, and the run would start again on a temporary disk.
        raise FileNotFoundError(f"{path} needs the folder {path.parent.parent}. Make it, or mount its drive.")
    path.parent.mkdir(exist_ok=True)
    stem = path.name[:LONGEST_STEM]
    for leftover in path.parent.glob(f".{glob.escape(stem)}.{'?' * 32}.partial"):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - leftover.stat().st_mtime > ABANDONED_AFTER:
                leftover.unlink()
    partial = path.with_name(f".{stem}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            if path.exists() and path.stat().st_mode != partial.stat().st_mode:
                shutil.copymode(path, partial)
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **stored)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: pathlib.Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a badag_jax file.")
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as contents:
                names = [name.removesuffix(".npy") for name in contents.namelist()]
                header = json.loads(_array(contents, "header").tobytes()) if "header" in names else {}
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                readable = ours and header["version"] <= VERSION
                arrays = {name: _array(contents, name) for name in names if readable and name != "header"}
                if readable and len(arrays) != header.get("arrays", len(arrays)):
                    raise EOFError("some of its arrays are missing")
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, OSError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged: {error}.") from error
    if not ours:
        raise ValueError(f"{path} is not a badag_jax file.")
    if not readable:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than this badag_jax reads "
            f"(version {VERSION}). Upgrade badag_jax."
        )
    raw = header["raw"]
    return header, {name: a.view(jnp.dtype(raw[name])) if name in raw else a for name, a in arrays.items()}


def _array(contents: zipfile.ZipFile, name: str) -> np.ndarray:
    """A member is read whole before it is parsed, since only then is its checksum tested."""
    data = contents.read(f"{name}.npy")
    # Up to format version 5, float8_e5m2 was written under a type that NumPy does not read.
    if b"'descr': '<f1'" in data[:32]:
        return np.load(io.BytesIO(data.replace(b"<f1", b"|u1", 1))).view(jnp.float8_e5m2)
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
