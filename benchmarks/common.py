"""What the scripts share: options, timing, tables, and results that survive a stop."""

import argparse
import csv
import functools
import json
import os
import pathlib
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from tqdm.auto import tqdm

Row = dict[str, Any]


def options(description: str | None, name: str, parts: Sequence[str] = (), **numbers: int) -> argparse.Namespace:
    """Parse the command line, make the output folder, and switch to float64."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small run that needs no data files")
    parser.add_argument("--out", type=pathlib.Path, default=pathlib.Path("results"), help="default: results")
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="run only these parts")
    for option, default in numbers.items():
        parser.add_argument(f"--{option}", type=int, help=f"default: {default:,}, and less with --quick")
    parsed = parser.parse_args()
    parsed.out = parsed.out / (f"{name}-quick" if parsed.quick else name)
    parsed.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    return parsed


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def compile_time(work: Callable[[], Any], repeats: int = 2) -> float:
    """The least time that `work` spends in tracing, lowering and compiling, from empty caches."""

    def once() -> float:
        jax.clear_caches()
        return timed(work)[0] - timed(work)[0]

    return min(once() for _ in range(repeats))


def first_call_times(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The best time of each from empty caches, compilation included. They take turns."""

    def cold(work: Callable[[], Any]) -> float:
        jax.clear_caches()
        return timed(work)[0]

    return [min(times) for times in zip(*([cold(work) for work in works] for _ in range(repeats)), strict=True)]


def best_times(works: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The best warm time of each. They take turns, so that a slow minute on a shared machine hits them all."""
    best = [float("inf")] * len(works)
    for _ in range(repeats + 1):
        for index, work in enumerate(works):
            # BLAS threads spin for a moment after their last job, and would take a core from this one.
            time.sleep(0.12)
            seconds = timed(work)[0]
            # A short call is repeated, since the first after a sleep finds the caches cold.
            best[index] = min(best[index], seconds, *(timed(work)[0] for _ in range(min(10, int(0.2 / seconds)))))
    return best


def tuned_threads(work: Callable[[], Any], trial: Callable[[], Any] | None = None) -> Callable[[], Any]:
    """`work` with one BLAS thread or all, whichever is faster for it, or for a shorter `trial` in its place.

    With all of them, a peer in SciPy or scikit-learn can be ten times slower.
    """
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController()

    def with_threads(threads: int | None, work: Callable[[], Any]) -> Any:
        with libraries.limit(limits=threads, user_api="blas"):
            return work()

    one, every = best_times([functools.partial(with_threads, threads, trial or work) for threads in (1, None)], 1)
    return functools.partial(with_threads, 1 if one < every else None, work)


def write_csv(path: pathlib.Path, rows: Sequence[Row]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)


def report(folder: pathlib.Path, name: str, rows: Sequence[Row]) -> None:
    """Print `rows` as a Markdown table, and keep them as `name.md` and `name.csv`."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(f"\n{name}\n\n{table}", flush=True)
    (folder / f"{name}.md").write_text(table, encoding="utf-8")
    write_csv(folder / f"{name}.csv", rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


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


def matching(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]
