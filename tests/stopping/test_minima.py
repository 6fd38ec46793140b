"""Each run ends for the right reason, and one that has converged is at the true minimum."""

import numpy as np
import pytest
from scipy import optimize

import badag_jax as bj
from tests.stopping.runs import FEATURES, PROBLEMS, RUNS, TARGETS, A, B, run

pytestmark = pytest.mark.usefixtures("without_x64")
A64, B64 = np.float64(A), np.float64(B)


def squares(x):
    return np.sum((A64 @ x - B64) ** 2) / 2


def least(function, x0=(0.1,) * 5, **options):
    """By SciPy, with no gradients unless there are constraints."""
    method = "SLSQP" if options else "Powell"
    return optimize.minimize(function, x0, method=method, tol=1e-13, **options).fun


LEAST = {
    "squares": lambda: least(squares),
    "logistic": lambda: least(
        lambda x: np.mean(np.logaddexp(0, -np.sign(B64) * (A64 @ x))) + 0.1 * np.log1p(10 * x**2).sum()
    ),
    "box": lambda: least(squares, bounds=[(0, 0.2)] * 5),
    "lasso": lambda: least(lambda x: squares(x) + 2 * np.abs(x).sum()),
    "mcp": lambda: least(lambda x: squares(x) + np.sum(2 * np.abs(x) - x**2 / 6)),
    "group": lambda: least(lambda x: squares(x) + 2 * np.linalg.norm(x)),
    "simplex": lambda: least(squares, bounds=[(0, 1)] * 5, constraints={"type": "eq", "fun": lambda x: x.sum() - 1}),
    "steep bound": lambda: 0,
    "steep penalty": lambda: 25 + 0.05**2 + 0.1 * 4.95,
    "diabetes": lambda: optimize.nnls(np.float64(FEATURES), np.float64(TARGETS))[1] ** 2 / len(TARGETS) / 2,
    "rosenbrock": lambda: 0,
    "exponentials": lambda: optimize.nnls(A64, B64)[1] ** 2,
}
LEAST |= dict.fromkeys(["built-in", "noisy"], LEAST["squares"])
NOT_CONVERGED = {
    "BAdag; squares; max_steps=30": "MAX_STEPS",
    "BAdag; box; tol=1e-4": "MAX_STEPS",
    "BAdag; undefined; tol=1e-5": "NOT_FINITE",
    "AutoBAdag; lasso; tol=1e-4": "MAX_STEPS",
    "Accelerated; built-in; tol=1e-30": "STALLED",
    "Accelerated; network; rtol=1e-2 max_steps=200": "MAX_STEPS",
    "LBFGS; kink; tol=1e-5": "STALLED",
    "LBFGS; undefined; max_steps=8": "MAX_STEPS",
    "Stochastic; minibatches; tol=0 max_steps=300 then max_steps=200": "MAX_STEPS",
    "auto; minibatches; max_steps=500": "MAX_STEPS",
}
UNDETERMINED = ("network", "nmf")
"""Their least value is about zero. Whether `Accelerated` ever finds their x settled turns on rounding."""


@pytest.mark.parametrize("name", RUNS)
def test_the_status_and_the_value(name):
    sol = run(name)
    method, problem, _ = map(str.strip, name.split(";"))
    if name in NOT_CONVERGED or method != "Accelerated" or problem not in UNDETERMINED:
        assert bj.Status(int(sol.status)).name == NOT_CONVERGED.get(name, "CONVERGED")
    if problem in UNDETERMINED:
        function, x0, _ = PROBLEMS[problem]()
        assert sol.value < 0.01 * bj.solve(function, x0, tol=0, max_steps=0).value
    elif problem == "minibatches":
        assert squares(np.asarray(sol.x)) < 1.01 * LEAST["squares"]()
    elif sol.status == bj.Status.CONVERGED:
        assert sol.value == pytest.approx(LEAST[problem](), rel=5e-3 if problem == "diabetes" else 1e-4, abs=1e-5)
