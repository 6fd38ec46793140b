"""Gradient calls to 1e-6 of the first optimality on 103 CUTEst problems, beside L-BFGS-B and Adam.

The problems come from the package sif2jax, which takes minutes to import. They are therefore exported once, and later
runs read them from the output folder. Every solver is tested at every gradient call, and has 10,000 of them.
"""

import contextlib
import functools
import pathlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from matplotlib import pyplot
from scipy import optimize

import badag_jax as bj
from benchmarks.common import Row, collect, matching, options, report, write_csv

NAMES = (pathlib.Path(__file__).parent / "cutest.txt").read_text().split()
BUDGET, RTOL, NOISE = 10_000, 1e-6, (0.0, 0.3)
RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
ADAM, LBFGS = "Adam, best of five rates", "L-BFGS-B"


class Task(NamedTuple):
    value_and_grad: Callable[[Any], tuple[Any, Any]]
    x0: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def value(self, x: Any) -> Any:
        return self.value_and_grad(x)[0]

    def gradient(self, x: Any) -> Any:
        return self.value_and_grad(x)[1]

    def optimality(self, x: Any, grad: Any, xp: Any = np) -> Any:
        return xp.linalg.norm(xp.clip(-grad, self.lo - x, self.hi - x))

    @property
    def goal(self) -> float:
        return RTOL * self.optimality(self.x0, np.asarray(self.gradient(self.x0)))


def load(folder: pathlib.Path, name: str) -> Task:
    path = folder / "problems" / f"{name}.npz"
    if not path.exists():
        from sif2jax.cutest import get_problem

        problem = get_problem(name)
        x0, args = np.asarray(problem.y0, float), problem.args
        lo, hi = (np.broadcast_to(side, x0.shape) for side in getattr(problem, "bounds", None) or (-np.inf, np.inf))
        code = jax.export.export(jax.jit(jax.value_and_grad(lambda x: problem.objective(x, args))))(x0).serialize()
        path.parent.mkdir(exist_ok=True)
        np.savez(path, code=np.frombuffer(code, np.uint8), x0=np.clip(x0, lo, hi), lo=lo, hi=hi)
    with np.load(path) as file:
        return Task(jax.jit(jax.export.deserialize(bytearray(file["code"])).call), file["x0"], file["lo"], file["hi"])


class _Problem:
    def __init__(self, task: Task) -> None:
        self.value, self.gradient = task.value, task.gradient
        self.bounds = (task.lo, task.hi) if np.isfinite([task.lo, task.hi]).any() else None


def ours(method: Any, task: Task, noise: float) -> float:
    """With one block, so that a step is one gradient call."""
    sol = bj.solve(
        _Problem(task), task.x0, method=method, blocks=1, noise=noise, rtol=RTOL, max_steps=BUDGET, check_every=1
    )
    return max(int(sol.steps), 1) if sol.status == bj.Status.CONVERGED else np.inf


def lbfgs(task: Task, noise: float) -> float:
    rng, goal, calls, solved = np.random.default_rng(0), task.goal, 0, False

    def noisy(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls, solved
        value, grad = map(np.asarray, task.value_and_grad(x))
        calls, solved = calls + 1, bool(np.isfinite(value) and task.optimality(x, grad) <= goal)
        if solved or calls >= BUDGET:
            raise StopIteration
        # Its values stay exact, which favours it: with noisy ones, its first line search usually ends the run.
        return float(value), grad * (1 + noise * rng.standard_normal(x.size))

    settings = {"ftol": 0, "gtol": 0, "maxiter": BUDGET, "maxfun": BUDGET}
    with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
        bounds = optimize.Bounds(task.lo, task.hi)
        optimize.minimize(noisy, task.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=settings)
    return calls if solved else np.inf


def adam(task: Task) -> Callable[[float], float]:
    goal = task.goal

    @jax.jit
    def run(rate: float, noise: float, most: int) -> jax.Array:
        tx = optax.adam(rate)

        def step(carry: Any) -> Any:
            calls, x, state, _ = carry
            value, grad = task.value_and_grad(x)
            solved = jnp.isfinite(value) & (task.optimality(x, grad, jnp) <= goal)
            draws = jax.random.normal(jax.random.fold_in(jax.random.key(0), calls), x.shape, np.float32)
            updates, state = tx.update(grad * (1 + noise * draws), state)
            return calls + 1, jnp.clip(x + updates, task.lo, task.hi), state, solved

        start: Any = (0, task.x0, tx.init(task.x0), False)
        calls, _, _, solved = lax.while_loop(lambda carry: (carry[0] < most) & ~carry[3], step, start)
        return jnp.where(solved, calls, np.inf)

    def best(noise: float) -> float:
        fewest = np.inf
        for rate in reversed(RATES):
            fewest = min(fewest, float(run(rate, noise, int(min(fewest, BUDGET)))))
        return fewest

    return best


SOLVERS: dict[str, Callable[[Task], Callable[[float], float]]] = {
    "Accelerated": lambda task: functools.partial(ours, bj.Accelerated(), task),
    "BAdag": lambda task: functools.partial(ours, bj.BAdag(), task),
    LBFGS: lambda task: functools.partial(lbfgs, task),
    ADAM: adam,
}


def summary(rows: list[Row], solver: str) -> Row:
    def calls(solver: str, noise: float) -> np.ndarray:
        return np.array([row["calls"] for row in matching(rows, solver=solver, noise=noise)], float)

    reference = calls(LBFGS, 0)
    ratios = calls(solver, 0)[np.isfinite(reference)] / reference[np.isfinite(reference)]
    solved = {f"solved, δ = {noise:g}": int(np.isfinite(calls(solver, noise)).sum()) for noise in NOISE}
    return {"solver": solver} | solved | {"median calls at δ = 0, over L-BFGS-B's": float(np.median(ratios))}


def picture(rows: list[Row]) -> Any:
    """Problems solved against gradient calls, with a panel per noise level."""
    figure, panels = pyplot.subplots(1, len(NOISE), figsize=(8.4, 3.5), sharey=True, layout="constrained")
    for axes, noise in zip(panels, NOISE, strict=True):
        for solver, colour in zip(SOLVERS, ("#0072B2", "#56B4E9", "#D55E00", "#009E73"), strict=True):
            calls = np.sort([row["calls"] for row in matching(rows, solver=solver, noise=noise)])
            solved = calls[np.isfinite(calls)]
            counts = [*range(len(solved) + 1), len(solved)]
            style = {"color": colour, "linewidth": 2.4 if solver == "Accelerated" else 1.4}
            axes.step([1, *solved, BUDGET], counts, where="post", label=solver, **style)
        title = f"{noise:.0%} noise on the gradient" if noise else "exact gradients"
        axes.set(title=title, xscale="log", xlim=(1, BUDGET), ylim=(0, len(calls)), xlabel="gradient calls")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel(f"problems solved, of {len(calls)}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    chosen = options(__doc__, "cutest")

    def run_case(solver: str, name: str) -> list[Row]:
        calls = SOLVERS[solver](load(chosen.out, name))
        return [{"problem": name, "solver": solver, "noise": noise, "calls": calls(noise)} for noise in NOISE]

    names = ["BEALE", "HS5", "ROSENBR"] if chosen.quick else NAMES
    rows = collect(chosen.out, [(solver, name) for solver in reversed(SOLVERS) for name in names], run_case)
    write_csv(chosen.out / "runs.csv", rows)
    picture(rows).savefig(chosen.out / "solved.png", dpi=100)
    report(chosen.out, "solved", [summary(rows, solver) for solver in SOLVERS])


if __name__ == "__main__":
    main()
