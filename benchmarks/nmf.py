"""The paper's third experiment: Huber-NMF of faces with 7% white pixels, as printed and in two other readings."""

import functools
import itertools
import pathlib
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.page import PAPER, publish, publish_figure
from benchmarks.tools.tables import Row, matching, write_csv
from benchmarks.tools.timing import timed

CYCLES, EVERY = 500, 10
# Whether X is transposed to one face per row, whether H is scaled by W's norm as printed, and γ.
SETUPS = {
    "stored": (False, True, 1.0),
    "transposed": (True, True, 1.0),
    "balanced": (True, False, 1.0),
    "balanced-0.02": (True, False, 0.02),
}
METHODS = ("bAdag", "ebAdag", "MU")


def run_case(folder: pathlib.Path, quick: bool, setup: str, method: str, cycles: int, seed: int) -> list[Row]:
    transposed, as_printed, rate = SETUPS[setup]
    clean, rank = data.images(quick)
    noisy = ex.whiten_pixels(clean)
    clean, noisy = (clean.T, noisy.T) if transposed else (clean, noisy)
    problem = bj.HuberNMF(noisy)
    W, H = problem.random_start(seed, rank)
    # Both factors times √‖X‖ / ‖W‖ leaves H with √(its entries / W's entries) times the norm of W.
    start = (W, H * (H.size / W.size) ** 0.5 if as_printed else H)

    def run(cycles: int) -> tuple[Any, Any]:
        if method == "MU":
            x, values = start, [problem.value(start)]
            for _ in range(cycles // EVERY):
                x = ex.multiplicative_updates(problem, x, EVERY)
                values.append(jax.jit(bj.HuberNMF.value)(problem, x))
            return x, values
        chosen = bj.BAdag(rate, extrapolation=0.9 * (method == "ebAdag"))
        sol = bj.solve(problem, start, method=chosen, tol=0, max_steps=2 * cycles, check_every=2 * EVERY, history=True)
        assert sol.history is not None
        return sol.x, sol.history.value

    seconds, ((W, H), values) = timed(lambda: run(cycles))
    fit = np.asarray(W @ H)
    if seed == 0:
        np.save(folder / "cases" / f"{setup}_{method}_{cycles}.npy", sample(fit.T if transposed else fit))
    error = float(np.linalg.norm(fit - clean) / np.linalg.norm(clean))
    curve = (np.array(values) / np.linalg.norm(noisy)).tolist()
    return [{"setup": setup, "method": method, "seed": seed, "error": error, "seconds": seconds, "curve": curve}]


def plot_curves(rows: list[Row]) -> Any:
    figure, grid = plt.subplots(1, len(SETUPS), figsize=(12, 3.2), sharey=True, layout="constrained")
    for axes, setup in zip(grid, SETUPS, strict=True):
        for method, colour in zip(METHODS, ("#0072B2", "#D55E00", "#009E73"), strict=True):
            curve = np.mean([row["curve"] for row in of(rows, setup, method)], axis=0)
            axes.semilogy(EVERY * np.arange(len(curve)), curve, color=colour, label=method)
        axes.set(title=setup, xlabel="cycle")
        axes.grid(alpha=0.25)
    grid[0].set_ylabel("objective / ‖X‖, mean of the starts")
    grid[-1].legend(frameon=False)
    return figure


def of(rows: list[Row], setup: str, method: str) -> list[Row]:
    """MU has no learning rate, so one set of its runs serves both balanced set-ups."""
    return matching(rows, setup=setup.removesuffix("-0.02") if method == "MU" else setup, method=method)


def main() -> None:
    chosen = options(__doc__, "nmf")
    cycles, seeds = (100, 2) if chosen.quick else (CYCLES, 10)
    clean, _ = data.images(chosen.quick)
    cases = [c for c in itertools.product(SETUPS, METHODS, [cycles], range(seeds)) if c[:2] != ("balanced-0.02", "MU")]
    rows = collect(chosen.out, cases, functools.partial(run_case, chosen.out, chosen.quick))
    write_csv(chosen.out / "runs.csv", [{name: row[name] for name in row if name != "curve"} for row in rows])
    table: list[Row] = [
        {"set-up": setup} | {m: f"{np.mean([r['error'] for r in of(rows, setup, m)]):.4f}" for m in METHODS}
        for setup in SETUPS
    ]
    publish(chosen, "error", table, page=PAPER)
    publish_figure(chosen, "nmf-curves.png", plot_curves(rows), dpi=80)

    panels = {"original": sample(clean), "7% white": sample(ex.whiten_pixels(clean))}
    for setup in ("stored", "balanced-0.02"):
        panels[f"ebAdag, {setup}"] = np.load(chosen.out / "cases" / f"{setup}_ebAdag_{cycles}.npy")
    ex.plot_images(panels).savefig(chosen.out / "faces.png", dpi=80)


def sample(columns: np.ndarray) -> np.ndarray:
    """The same 64 images, drawn at random, of any matrix with one image per column."""
    side = round(len(columns) ** 0.5)
    picked = np.random.default_rng(0).choice(columns.shape[1], 64, replace=False)
    return columns[:, picked].reshape(side, side, 64).T


if __name__ == "__main__":
    main()
