"""About fifty runs in float32, of every method on many kinds of problem."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import badag_jax as bj
from badag_jax.penalties import L1, MCP, GroupL1, Simplex

_rng = np.random.default_rng(0)
A, B = np.float32(_rng.standard_normal((30, 5))), np.float32(_rng.standard_normal(30))
_rng = np.random.default_rng(0)
LOW_RANK = np.float32(5 * _rng.random((30, 4)) @ _rng.random((4, 20)))
FEATURES, TARGETS = map(np.float32, load_diabetes(return_X_y=True, scaled=False))
TIMES, WEIGHTS = np.linspace(-2, 2, 50, dtype=np.float32), np.float32(_rng.standard_normal((3, 8)))


def squares(x):
    return jnp.sum((A @ x - B) ** 2) / 2


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def network(w):
    return jnp.mean((jnp.tanh(TIMES[:, None] * w[0] + w[1]) @ w[2] - np.sin(2 * TIMES)) ** 2)


def diabetes(x):
    return jnp.mean((FEATURES @ x - TARGETS) ** 2) / 2


def minibatch(x, key):
    rows = jax.random.randint(key, (16,), 0, 30)
    return (jnp.asarray(A)[rows] @ x - jnp.asarray(B)[rows]) @ jnp.asarray(A)[rows]


def _nmf():
    problem = bj.HuberNMF(LOW_RANK)
    return problem, problem.random_start(0, 4), {}


PROBLEMS = {
    "squares": lambda: (squares, np.zeros(5), {}),
    "built-in": lambda: (bj.LeastSquares(A, B), np.zeros(5), {}),
    "noisy": lambda: (squares, np.zeros(5), {"noise": 0.3}),
    "logistic": lambda: (bj.LogisticLSP(A, B > 0), np.zeros(5), {}),
    "box": lambda: (squares, np.full(5, 0.1), {"bounds": (0, 0.2)}),
    "lasso": lambda: (bj.LeastSquares(A, B), np.zeros(5), {"penalty": L1(2.0)}),
    "mcp": lambda: (squares, np.ones(5), {"penalty": MCP(2.0)}),
    "group": lambda: (squares, np.ones(5), {"penalty": GroupL1(2.0)}),
    "simplex": lambda: (squares, np.full(5, 0.2), {"penalty": Simplex()}),
    "steep bound": lambda: (lambda x: 1e5 * x[0] + (x[1] - 5) ** 2, [1.0, 0.0], {"bounds": (0, None)}),
    "steep penalty": lambda: (lambda x: jnp.sum((x - 5) ** 2), [1.0, 0.0], {"penalty": L1(jnp.array([1e5, 0.1]))}),
    "diabetes": lambda: (diabetes, np.ones(10), {"bounds": (0, None)}),
    "rosenbrock": lambda: (rosenbrock, [-1.2, 1.0], {}),
    "exponentials": lambda: (lambda z: jnp.sum((A @ jnp.exp(z) - B) ** 2), np.zeros(5), {}),
    "network": lambda: (network, WEIGHTS, {}),
    "nmf": _nmf,
    "kink": lambda: (lambda x: jnp.sum(jnp.abs(x - B[:5])), np.zeros(5), {}),
    "undefined": lambda: (lambda x: jnp.sum(jnp.log(15 - x) - x), np.zeros(2), {}),
    "minibatches": lambda: (bj.GradientOracle(minibatch), np.zeros(5), {}),
}

# A method, a problem, and the options of `solve`. After "then" come those of `resume`.
RUNS = """
BAdag; squares; tol=1e-4
BAdag; squares; rtol=1e-3
BAdag; squares; tol=0 max_steps=50 then rtol=1e-4
BAdag; squares; max_steps=30
BAdag; noisy; tol=1e-4
BAdag; logistic; rtol=1e-4
BAdag; box; rtol=1e-3
BAdag; box; tol=1e-4
BAdag; lasso; rtol=1e-4
BAdag; nmf; rtol=1e-2
BAdag; network; rtol=1e-2
BAdag; steep bound; rtol=1e-4
BAdag; steep penalty; rtol=1e-4
BAdag; undefined; tol=1e-5
LineSearch; squares; tol=1e-2
LineSearch; box; rtol=1e-2
AutoBAdag; squares; rtol=1e-4
AutoBAdag; box; rtol=1e-4
AutoBAdag; box; rtol=1e-2 then rtol=1e-5
AutoBAdag; lasso; tol=1e-4
AutoBAdag; simplex; rtol=1e-3
AutoBAdag; nmf; rtol=1e-2
AutoBAdag; steep bound; rtol=1e-4
AutoBAdag; steep penalty; rtol=1e-4
AutoBAdag; diabetes; rtol=1e-2
Accelerated; built-in; tol=1e-4
Accelerated; built-in; rtol=1e-4
Accelerated; built-in; tol=1e-30
Accelerated; built-in; tol=0 max_steps=2000 then rtol=1e-4
Accelerated; built-in; rtol=1e-2 then rtol=1e-5
Accelerated; noisy; rtol=1e-5
Accelerated; box; rtol=1e-4
Accelerated; lasso; rtol=1e-5
Accelerated; mcp; rtol=1e-4
Accelerated; group; tol=1e-4
Accelerated; simplex; rtol=1e-4
Accelerated; steep bound; rtol=1e-4
Accelerated; rosenbrock; tol=1e-3
Accelerated; exponentials; rtol=1e-2
Accelerated; network; rtol=1e-2
Accelerated; network; rtol=1e-2 max_steps=200
Accelerated; nmf; rtol=1e-4
Accelerated; nmf; rtol=1e-2
LBFGS; squares; tol=1e-4
LBFGS; squares; tol=0 max_steps=5 then rtol=1e-5
LBFGS; box; rtol=1e-4
LBFGS; steep bound; rtol=1e-4
LBFGS; rosenbrock; rtol=1e-5
LBFGS; kink; tol=1e-5
LBFGS; undefined; max_steps=8
Stochastic; minibatches; rtol=3e-2
Stochastic; minibatches; tol=0 max_steps=300 then max_steps=200
Stochastic; box; tol=1e-3
auto; logistic;
auto; rosenbrock;
auto; box;
auto; lasso;
auto; minibatches; max_steps=500
""".strip().splitlines()


def run(name):
    method, problem, calls = (part.strip() for part in name.split(";"))
    first, *later = (
        {key: float(value) for key, value in (option.split("=") for option in call.split())}
        for call in calls.split("then")
    )
    problem, x0, options = PROBLEMS[problem]()
    sol = bj.solve(problem, x0, method="auto" if method == "auto" else getattr(bj, method)(), **options, **first)
    for options in later:
        sol = bj.resume(problem, sol.state, **options)
    return sol
