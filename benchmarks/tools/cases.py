"""Results that survive a stop."""

import json
import os
import pathlib
from collections.abc import Callable, Iterable
from typing import Any

from tqdm.auto import tqdm

from benchmarks.tools.tables import Row


def collect(folder: pathlib.Path, cases: Iterable[tuple[Any, ...]], run: Callable[..., list[Row]]) -> list[Row]:
    """The rows of `run(*case)` for all cases. Each case is kept on disk, and is not run again.

    A case must name every setting that its result depends on.
    """
    (folder / "cases").mkdir(exist_ok=True)
    rows = []
    for case in tqdm(list(cases), unit="case", desc=folder.name):
        path = folder / "cases" / ("_".join(map(str, case)) + ".json")
        if not path.exists():
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(run(*case)))
            os.replace(partial, path)
        rows += json.loads(path.read_text())
    return rows
