"""Is an answer that claims success right? NIST's certified nonlinear regressions, from both starts, beside SciPy.

It reads `nist.json` from `BADAG_DATA_DIR`. A run is right if the norm of its residuals, in float64, exceeds the
certified one by no more than 0.05% and ε‖y‖, which is the rounding of the data in the run's dtype.
"""

import json
import os
import pathlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import badag_jax as bj
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row, matching, write_csv

WARNINGS = ("not determined", "limits the answer")


class Regression(NamedTuple):
    name: str
    data: dict[str, Any]

    def residuals(self, b: Any, xp: Any = jnp) -> Any:
        functions = {name: getattr(xp, name) for name in ("exp", "log", "sin", "cos", "arctan", "sqrt", "pi")}
        x, y = (xp.asarray(self.data[name]) for name in "xy")
        return eval(self.data["model"], {"__builtins__": {}}, functions | {"b": b, "x": x}) - y

    def objective(self, b: Any) -> Any:
        return jnp.sum(self.residuals(b) ** 2)

    def is_right(self, b: Any) -> bool:
        rounding = np.finfo(b.dtype).eps * np.linalg.norm(self.data["y"])
        with np.errstate(all="ignore"):
            size = np.linalg.norm(self.residuals(np.float64(b), np))
        return bool(size <= 1.0005 * self.data["rss"] ** 0.5 + rounding)


def regressions() -> list[Regression]:
    path = pathlib.Path(os.environ.get("BADAG_DATA_DIR", "."), "nist.json")
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing: set BADAG_DATA_DIR to the folder that holds it.")
    return [Regression(*entry) for entry in json.loads(path.read_text()).items()]


def ours(problem: Regression, x0: np.ndarray, checked: bool = True) -> tuple[Any, bool, int]:
    """The answer, whether it is claimed without a warning, and the gradients. `LBFGS` alone has the same tolerance."""
    alone = {"method": bj.LBFGS(), "rtol": 1e-6 if x0.dtype == np.float32 else 1e-9}
    sol = bj.solve(problem.objective, x0, **{"method": "auto"} if checked else alone)
    warned = any(words in repr(sol) for words in WARNINGS)
    claimed = sol.status == bj.Status.CONVERGED or (not checked and "rounding floor" in repr(sol))
    return np.asarray(sol.x), bool(claimed and not warned), int(sol.steps) + 1


def with_scipy(method: str) -> Callable[..., tuple[Any, bool, int]]:
    def solve(problem: Regression, x0: np.ndarray) -> tuple[Any, bool, int]:
        def in_dtype(function: Any) -> Any:
            compiled = jax.jit(function)
            return lambda b: jax.tree.map(np.float64, compiled(b.astype(x0.dtype)))

        with np.errstate(all="ignore"):
            if method == "least_squares":
                residuals, jacobian = map(in_dtype, (problem.residuals, jax.jacfwd(problem.residuals)))
                found = optimize.least_squares(residuals, np.float64(x0), jacobian, x_scale="jac")
            else:
                both = in_dtype(jax.value_and_grad(problem.objective))
                found = optimize.minimize(both, np.float64(x0), jac=True, method=method)
        return found.x.astype(x0.dtype), bool(found.success), found.njev

    return solve


SOLVERS: dict[str, Callable[..., tuple[Any, bool, int]]] = {
    '`"auto"`': ours,
    "`LBFGS` alone": lambda problem, x0: ours(problem, x0, checked=False),
    **{f"SciPy's `{name}`": with_scipy(name) for name in ("L-BFGS-B", "BFGS", "least_squares")},
}


def runs(dtype: str, problems: list[Regression]) -> Iterator[Row]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    for problem in problems:
        for start, x0 in enumerate(problem.data["starts"]):
            for solver, solve in SOLVERS.items():
                x, claimed, gradients = solve(problem, np.array(x0, dtype))
                found = {"right": problem.is_right(x), "claimed": claimed, "gradients": gradients}
                yield {"dtype": dtype, "set": problem.name, "start": start + 1, "solver": solver} | found


def summary(rows: list[Row], dtype: str, solver: str) -> Row:
    own = matching(rows, dtype=dtype, solver=solver)
    return {
        "dtype": dtype,
        "solver": solver,
        f"right, of {len(own)}": sum(row["right"] for row in own),
        "silently wrong": sum(row["claimed"] and not row["right"] for row in own),
        "median gradients": float(np.median([row["gradients"] for row in own])),
    }


def main() -> None:
    chosen = options(__doc__, "certified_answers")
    if chosen.quick:
        x = np.linspace(0, 4, 9)
        data = {"model": "b[0] * exp(-b[1] * x)", "x": x, "y": 3 * np.exp(-x), "rss": 1e-12}
        problems = [Regression("made up", data | {"starts": [[1.0, 0.5]]})]
    else:
        problems = regressions()
    rows = [row for dtype in ("float32", "float64") for row in runs(dtype, problems)]
    write_csv(chosen.out / "runs.csv", rows)
    table = [summary(rows, dtype, solver) for dtype in ("float32", "float64") for solver in SOLVERS]
    publish(chosen, "right", table, ["scipy"])


if __name__ == "__main__":
    main()
