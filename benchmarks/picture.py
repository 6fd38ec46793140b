"""The README's picture, from the results of `cutest` and `sampled`, which must have been run into the same folder."""

import csv
import pathlib
from typing import Any

import numpy as np
from matplotlib import pyplot

from benchmarks.tools.options import options
from benchmarks.tools.tables import Row, matching

OURS, OTHER, PEER = "#0072B2", "#56B4E9", "#D55E00"


def read(path: pathlib.Path) -> list[Row]:
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def exact(axes: Any, rows: list[Row]) -> None:
    for solver, colour, width in (("LBFGS", OURS, 2.4), ("Accelerated", OTHER, 1.4), ("L-BFGS-B", PEER, 1.4)):
        calls = np.sort([float(row["calls"]) for row in matching(rows, solver=solver, noise="0")])
        solved = calls[np.isfinite(calls)]
        counts, label = [*range(len(solved) + 1), len(solved)], f"SciPy's {solver}" if colour == PEER else solver
        axes.step([1, *solved, 1e4], counts, where="post", label=label, color=colour, linewidth=width)
    axes.set(title="exact gradients", xscale="log", xlim=(1, 1e4), ylim=(0, len(calls)), xlabel="gradient calls")
    axes.set_ylabel(f"CUTEst problems solved, of {len(calls)}")


def sampled(axes: Any, rows: list[Row]) -> None:
    for column, colour, marker in (("`Stochastic`", OURS, "o"), ("tuned Adam", PEER, "s"), ("limit", "black", "|")):
        found = [float(row[column]) for row in rows]
        axes.plot(found, [row["problem"] for row in rows], marker, color=colour, label=column.strip("`"))
    axes.set(title="sampled gradients", xscale="log", xlabel="above the minimum after 10,000 calls")
    axes.invert_yaxis()


def main() -> None:
    chosen = options(__doc__, "picture")
    results, suffix = chosen.out.parent, "-quick" * chosen.quick
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    exact(left, read(results / f"cutest{suffix}/runs.csv"))
    sampled(right, read(results / f"sampled{suffix}/distance.csv"))
    for axes, place in ((left, "lower right"), (right, "upper right")):
        axes.grid(alpha=0.25)
        axes.legend(loc=place, fontsize=9)
    figure.savefig(chosen.out / "solved.png", dpi=100)


if __name__ == "__main__":
    main()
