"""Results that survive a stop."""

import hashlib
import json
import os
import pathlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
from tqdm.auto import tqdm

import badag_jax
from benchmarks.tools.tables import Row


def collect(folder: pathlib.Path, cases: Iterable[tuple[Any, ...]], run: Callable[..., list[Row]]) -> list[Row]:
    """The rows of `run(*case)` for all cases. Each case is kept on disk, and is not run again.

    A case must name every setting that its result depends on. It is run again once the library or JAX has changed.
    """
    kept = folder / "cases" / _fingerprint()
    kept.mkdir(parents=True, exist_ok=True)
    rows = []
    for case in tqdm(list(cases), unit="case", desc=folder.name):
        path = kept / ("_".join(map(str, case)) + ".json")
        if not path.exists():
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(run(*case)))
            os.replace(partial, path)
        rows += json.loads(path.read_text())
    return rows


def _fingerprint() -> str:
    sources = sorted(pathlib.Path(badag_jax.__file__).parent.rglob("*.py"))
    return f"jax-{jax.__version__}-{hashlib.sha256(b''.join(path.read_bytes() for path in sources)).hexdigest()[:12]}"
