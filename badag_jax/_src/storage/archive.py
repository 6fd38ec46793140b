"""A file of named arrays under a JSON header, written atomically and read without pickle."""

import contextlib
import glob
import json
import os
import pathlib
import time
import uuid
import zipfile
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np

FORMAT = "badag_jax"
VERSION = 6

ABANDONED_AFTER = 3600
"""Seconds. A partial file that is younger may belong to another writer."""


def as_path(path: Any, name: str) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{name}` must be a file's path, not {path!r}.")
    path = pathlib.Path(path).expanduser().resolve()
    if path.is_dir():
        raise ValueError(f"`{name}` must be a file's path, but {path} is a folder.")
    return path


def write(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    # The .npy format has no bfloat16, so such an array is stored as unsigned integers with the same bits.
    raw = {name: array.dtype.name for name, array in arrays.items() if array.dtype.kind not in "biufc"}
    stored: dict[str, Any] = {name: a.view(f"u{a.itemsize}") if name in raw else a for name, a in arrays.items()}
    text = json.dumps({"format": FORMAT, "raw": raw, **header})
    if not path.parent.parent.is_dir():
        # Making it would hide that a drive is not mounted, and the run would start again on a temporary disk.
        raise FileNotFoundError(f"{path} needs the folder {path.parent.parent}. Make it, or mount its drive.")
    path.parent.mkdir(exist_ok=True)
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - leftover.stat().st_mtime > ABANDONED_AFTER:
                leftover.unlink()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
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
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as contents:
                header = json.loads(contents["header"].tobytes()) if "header" in contents else {}
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                readable = ours and header["version"] <= VERSION
                arrays = {name: contents[name] for name in contents if name != "header"} if readable else {}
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
