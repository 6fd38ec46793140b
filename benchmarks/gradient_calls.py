"""How many of 103 CUTEst problems does each solver finish, and with how many gradients?

The goal is 1e-6 of the first optimality, or 1e-4 in float32. Every solver is tested at each of its 10,000 gradients.
The table goes into the manual only if all the solvers were chosen.
"""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from scipy import optimize

import badag_jax as bj
from benchmarks.problems.cutest import NAMES, Task, load
from benchmarks.tools.cases import collect
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row, matching, report, write_csv

BUDGET, NOISE = 10_000, 0.3
RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)
SCIPY = "L-BFGS-B"
Result = tuple[float, float]
"""The calls that it took, or infinity, and the value at the end."""


class _Family:
    """Tasks of one size as one problem, so that they share a compiled program. `chosen` is data."""

    def __init__(self, tasks: list[Task], chosen: Any) -> None:
        self.branches, self.chosen = [task.value_and_grad for task in tasks], chosen

    def both(self, x: Any) -> Any:
        return lax.switch(self.chosen, self.branches, x)

    def value(self, x: Any) -> Any:
        return self.both(x)[0]

    def gradient(self, x: Any) -> Any:
        return self.both(x)[1]


def ours(method: Any, values: bool, tasks: list[Task], index: int, noise: float, most: int = BUDGET) -> Result:
    """With one block, so that a step is one gradient call. `LBFGS` is also charged for its one test."""
    task, chosen = tasks[index], jnp.asarray(index)
    oracle = bj.GradientOracle(lambda x, key, chosen: _Family(tasks, chosen).gradient(x))
    problem, args = (_Family(tasks, chosen), ()) if values else (oracle, (chosen,))
    call: dict[str, Any] = {"bounds": task.bounds, "tol": task.goal, "max_steps": most, "check_every": 1}
    sol = bj.solve(problem, task.x0, args=args, method=method, blocks=1, noise=noise, **call)
    calls = max(int(sol.steps) + isinstance(method, bj.LBFGS), 1)
    return calls if sol.status == bj.Status.CONVERGED else np.inf, float(task.value(np.asarray(sol.x)))


def automatic(tasks: list[Task], index: int, noise: float) -> Result:
    """With no tolerance, so it goes on beyond the goal and is charged for all that, its check included."""
    task = tasks[index]
    sol = bj.solve(_Family(tasks, jnp.asarray(index)), task.x0, method="auto", bounds=task.bounds, max_steps=BUDGET)
    return int(sol.steps) + 1 if sol.optimality <= task.goal else np.inf, float(task.value(np.asarray(sol.x)))


def with_scipy(tasks: list[Task], index: int, noise: float) -> Result:
    task = tasks[index]
    rng, goal, calls, solved, value = np.random.default_rng(0), task.goal, 0, False, np.nan

    def noisy(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls, solved, value
        found, grad = map(np.asarray, task.value_and_grad(x))
        value = float(found)
        calls, solved = calls + 1, bool(np.isfinite(value) and task.optimality(x, grad) <= goal)
        if solved or calls >= BUDGET:
            raise StopIteration
        # Its values stay exact, which favours it: with noisy ones, its first line search usually ends the run.
        return value, grad * (1 + noise * rng.standard_normal(x.size))

    settings = {"ftol": 0, "gtol": 0, "maxiter": BUDGET, "maxfun": BUDGET}
    with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
        bounds = optimize.Bounds(task.lo, task.hi)
        optimize.minimize(noisy, task.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=settings)
    return calls if solved else np.inf, value


def with_adam(tasks: list[Task], index: int, noise: float) -> Result:
    """At its best rate. Each is given only as many calls as the best so far has needed."""
    best = np.inf, np.inf
    for rate in reversed(RATES):
        best = min(best, ours(optax.adam(rate), True, tasks, index, noise, int(min(best[0], BUDGET))))
    return best


@functools.partial(jax.jit, static_argnames="branches")
def _optax_lbfgs(branches: Any, index: int, x0: Any, goal: float) -> Any:
    tx = optax.lbfgs()
    value_fn = jax.custom_vjp(lambda x: lax.switch(index, branches, x)[0])
    value_fn.defvjp(lambda x: lax.switch(index, branches, x), lambda grad, scale: (scale * grad,))

    def step(carry: Any) -> Any:
        calls, x, state, value, grad = carry
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        more, value, grad = (optax.tree.get(state, name) for name in ("num_linesearch_steps", "value", "grad"))
        return calls + jnp.maximum(more, 1), x + updates, state, value, grad

    first: Any = (1, x0, tx.init(x0), *lax.switch(index, branches, x0))
    calls, _, _, value, grad = lax.while_loop(lambda c: (c[0] < BUDGET) & (jnp.linalg.norm(c[-1]) > goal), step, first)
    return jnp.where((jnp.linalg.norm(grad) <= goal) & jnp.isfinite(value), calls, np.inf), value


def with_optax(tasks: list[Task], index: int, noise: float) -> Result:
    calls, value = _optax_lbfgs(tuple(task.value_and_grad for task in tasks), index, tasks[index].x0, tasks[index].goal)
    return float(calls), float(value)


class Solver(NamedTuple):
    title: str
    solve: Callable[[list[Task], int, float], Result]
    noise: tuple[float, ...] = (0,)
    float32: bool = False


SOLVERS = {
    "BAdag": Solver("`BAdag`", functools.partial(ours, bj.BAdag(), True), (0, NOISE)),
    "Accelerated": Solver("`Accelerated`", functools.partial(ours, bj.Accelerated(), True), (0, NOISE)),
    "LBFGS": Solver("`LBFGS`", functools.partial(ours, bj.LBFGS(), True)),
    "LBFGS-without-values": Solver("`LBFGS`, given no values", functools.partial(ours, bj.LBFGS(), False)),
    "auto": Solver('`"auto"`, until it stops by itself', automatic),
    SCIPY: Solver("SciPy's L-BFGS-B", with_scipy, (0, NOISE)),
    "Adam": Solver("Adam, best rate", with_adam, (0, NOISE)),
    "LBFGS-float32": Solver("`LBFGS` in float32", functools.partial(ours, bj.LBFGS(), True), float32=True),
    "optax.lbfgs-float32": Solver("`optax.lbfgs` in float32, which takes no bounds", with_optax, float32=True),
}


def summary(rows: list[Row], solver: str) -> Row:
    def column(name: str, solver: str, noise: float = 0) -> np.ndarray:
        return np.array([row[name] for row in matching(rows, solver=solver, noise=noise)], float)

    calls, reference = column("calls", solver), column("calls", SCIPY)
    free = column("bounded", solver) == 0
    row: Row = {"solver": SOLVERS[solver].title, "solved": f"{np.isfinite(calls).sum()} of {len(calls)}"}
    row[f"of the {free.sum()} without bounds"] = int(np.isfinite(calls[free]).sum())
    if len(noisy := column("calls", solver, NOISE)):
        row[f"with δ = {NOISE}"] = int(np.isfinite(noisy).sum())
    if len(reference) and not SOLVERS[solver].float32:
        row["median calls ÷ L-BFGS-B"] = float(
            np.median(calls[np.isfinite(reference)] / reference[np.isfinite(reference)])
        )
        # As a share of the descent from the start, on the problems that both solve.
        theirs = column("value", SCIPY)
        gap = ((column("value", solver) - theirs) / np.abs(column("first", SCIPY) - theirs))[
            np.isfinite(calls + reference)
        ]
        row["ends lower, higher"] = f"{np.sum(gap < -1e-4)}, {np.sum(gap > 1e-4)}"
    return row


def main() -> None:
    chosen = options(__doc__, "gradient_calls", list(SOLVERS))
    rows: list[Row] = []
    for solver in chosen.only:
        jax.config.update("jax_enable_x64", not SOLVERS[solver].float32)
        families: dict[Any, dict[str, Task]] = collections.defaultdict(dict)
        for name in ["BEALE", "HS5", "ROSENBR"] if chosen.quick else NAMES:
            task = load(chosen.out.parent / "cutest", name)
            if not (solver.startswith("optax") and task.bounds):
                families[task.x0.size, task.bounds is not None][name] = task

        def run(solver: str, size: int, bounded: bool, families: Any = families) -> list[Row]:
            solve, tasks = SOLVERS[solver].solve, list(families[size, bounded].values())
            # Hundreds of programs would use up the memory mappings that a process may have.
            jax.clear_caches()
            return [
                {
                    "problem": name,
                    "solver": solver,
                    "noise": noise,
                    "bounded": bounded,
                    "first": float(task.value(task.x0)),
                }
                | dict(zip(("calls", "value"), solve(tasks, index, noise), strict=True))
                for index, (name, task) in enumerate(families[size, bounded].items())
                for noise in SOLVERS[solver].noise
            ]

        rows += collect(chosen.out, [(solver, *family) for family in sorted(families)], run)
    write_csv(chosen.out / "runs.csv", rows)
    table = [summary(rows, solver) for solver in SOLVERS if solver in chosen.only]
    if len(table) == len(SOLVERS):
        publish(chosen, "solved", table, ["scipy", "optax", "sif2jax"])
    else:
        report(chosen.out, "solved", table)


if __name__ == "__main__":
    main()
