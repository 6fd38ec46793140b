"""Warm times of `LBFGS` and `Stochastic` in float32, over those of optax and SciPy in the same run.

lbfgs: `LBFGS` and a jitted loop of `optax.lbfgs`, each to the same gradient norm.
traffic: the bytes that a step on 200,000 variables must move, and how long a plain pass over as many takes.
ode: a two-parameter fit through `odeint`, beside SciPy's L-BFGS-B with a jitted gradient.
stochastic: 10,000 minibatch gradients, beside Adam in a `scan`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.experimental.ode import odeint
from scipy import optimize

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.problems import data
from benchmarks.problems.losses import rosenbrock
from benchmarks.tools.hand_written import optax_lbfgs
from benchmarks.tools.options import options
from benchmarks.tools.processes import alone
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, timed

MEMORY = 10
CALLS = 10_000
TIMES = np.linspace(0, 10, 50, dtype=np.float32)


def ridge_logistic(x: Any, X: Any, y: Any) -> Any:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ x))) + 1e-4 * jnp.sum(x * x)


def total_variation(image: Any, noisy: Any) -> Any:
    down, across = jnp.diff(image, axis=0)[:, 1:], jnp.diff(image, axis=1)[1:]
    return jnp.sum((image - noisy) ** 2) / 2 + 0.2 * jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))


def noisy_disc(height: int, width: int) -> jax.Array:
    rows, columns = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    return jnp.asarray((rows**2 + columns**2 < 0.5) + np.random.default_rng(0).normal(0, 0.2, (height, width)))


def race(work: str, ours: Callable[[], Any], peer: Callable[[], Any]) -> Row:
    """Each of the two returns its number of gradients."""
    mine, theirs = best_times([ours, peer], 3)
    counts = {"our gradients": int(np.max(ours())), "the peer's": int(np.max(peer()))}
    return {"work": work, "ms": 1e3 * mine, "the peer's ms": 1e3 * theirs, "ratio": mine / theirs} | counts


def against_optax(
    work: str, loss: Callable[..., Any], x0: Any, args: tuple[Any, ...], share: float, jitted: bool = False
) -> Row:
    tol = share * float(jnp.linalg.norm(jax.grad(loss)(x0, *args)))

    def solve(x0: Any) -> Any:
        sol = bj.solve(loss, x0, args=args, method=bj.LBFGS(MEMORY), tol=tol)
        return sol.steps, sol.status

    ours = jax.jit(solve) if jitted else solve
    assert ours(x0)[1] == bj.Status.CONVERGED
    return race(work, lambda: ours(x0)[0], lambda: optax_lbfgs(loss, x0, args, tol)[1])


def many_fits(count: int) -> Row:
    rng, x0 = np.random.default_rng(0), jnp.zeros(8)
    Xs = jnp.asarray(rng.standard_normal((count, 100, 8)))
    ys = jnp.sign(Xs.sum(axis=2) + 3 * rng.standard_normal((count, 100)))
    ours = jax.jit(jax.vmap(lambda *fit: bj.solve(ridge_logistic, x0, args=fit, method=bj.LBFGS(), tol=1e-4).steps))
    peer = jax.jit(jax.vmap(lambda *fit: optax_lbfgs(ridge_logistic, x0, fit, 1e-4)[1]))
    return race(f"{count:,} logistic fits of 100 × 8 under `vmap`", lambda: ours(Xs, ys), lambda: peer(Xs, ys))


def lbfgs_races(quick: bool) -> Iterator[Row]:
    name, (X, y) = ("digits", data.classification("digits")[:2]) if quick else ("a9a", ex.load_classification("a9a"))
    arrays = jnp.asarray(X, float), jnp.asarray(y, float)
    yield against_optax(f"logistic regression, {name}", ridge_logistic, jnp.zeros(X.shape[1]), arrays, 1e-4)
    yield many_fits(50 if quick else 1000)
    for shape in [(40, 50)] if quick else [(400, 500), (1000, 1000)]:
        noisy = noisy_disc(*shape)
        yield against_optax(f"total variation, {noisy.size:,} variables", total_variation, noisy, (noisy,), 1e-3)
    yield against_optax("Rosenbrock, 10 variables", rosenbrock, jnp.zeros(10), (), 1e-4)
    yield against_optax("the same, with a jitted loss", jax.jit(rosenbrock), jnp.zeros(10), (), 1e-4)
    yield against_optax("the same, with `solve` under `jit`", rosenbrock, jnp.zeros(10), (), 1e-4, jitted=True)


def traffic(quick: bool) -> Row:
    """The two-loop recursion reads each of the 2m stored vectors twice. The rest of a step reads or writes about 14."""
    noisy, steps = noisy_disc(*((40, 50) if quick else (400, 500))), 200
    history, vectors = jnp.ones((2 * MEMORY, noisy.size)), 4 * MEMORY + 14
    solve = functools.partial(bj.solve, total_variation, noisy, args=(noisy,), method=bj.LBFGS(MEMORY), tol=0)
    gradient, one_pass = jax.jit(jax.value_and_grad(total_variation)), jax.jit(jnp.matmul)
    works = [lambda: solve(max_steps=steps).x, lambda: gradient(noisy, noisy), lambda: one_pass(history, history[0])]
    whole, of_gradient, of_pass = best_times(works, 3)
    least = of_gradient + of_pass * vectors / len(history)
    return {
        "MB a step": vectors * noisy.nbytes / 1e6,
        "GB/s of a plain pass": history.nbytes / of_pass / 1e9,
        "gradient, ms": 1e3 * of_gradient,
        "least time, ms": 1e3 * least,
        "our step, ms": 1e3 * whole / steps,
        "ratio": whole / steps / least,
    }


def oscillator_loss(parameters: Any) -> Any:
    """The stiffness and the damping of a spring, from its positions."""

    def velocity(state: Any, time: Any) -> Any:
        return jnp.array([state[1], -parameters[0] * state[0] - parameters[1] * state[1]])

    positions = odeint(velocity, jnp.array([1.0, 0.0]), TIMES, rtol=1e-6, atol=1e-6)[:, 0]
    return jnp.mean((positions - np.exp(-0.15 * TIMES) * np.cos(1.4 * TIMES)) ** 2)


def ode_fits(loss: Callable[..., Any]) -> list[Callable[[], Any]]:
    """Ours and SciPy's."""
    x0, both = np.array([1.5, 0.5], np.float32), jax.jit(jax.value_and_grad(loss))

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(np.float32(x))
        return float(value), np.asarray(gradient, float)

    return [
        lambda: bj.solve(loss, x0, method=bj.LBFGS(), tol=1e-5).steps,
        lambda: optimize.minimize(evaluate, x0, jac=True, method="L-BFGS-B", options={"gtol": 1e-5, "ftol": 0}).nfev,
    ]


def first_ode_fit(contender: int) -> float:
    jax.config.update("jax_enable_x64", False)
    jax.block_until_ready(jax.jit(jnp.negative)(1.0))
    return timed(ode_fits(oscillator_loss)[contender])[0]


def ode_races(quick: bool) -> Iterator[Row]:
    mine, theirs = np.median([[alone(first_ode_fit, side) for side in (0, 1)] for _ in range(1 if quick else 3)], 0)
    yield {"work": "first call", "ms": 1e3 * mine, "the peer's ms": 1e3 * theirs, "ratio": mine / theirs}
    yield race("warm, with a jitted loss", *ode_fits(jax.jit(oscillator_loss)))


def against_adam(size: int) -> Row:
    rng, x0 = np.random.default_rng(0), jnp.zeros(size)
    X = jnp.asarray(rng.standard_normal((5000, size)))
    y, tx = jnp.sign(X.sum(axis=1) + size**0.5 * rng.standard_normal(len(X))), optax.adam(1e-2)

    def gradient(x: Any, key: Any) -> Any:
        rows = jax.random.randint(key, (32,), 0, len(X))
        return jax.grad(ridge_logistic)(x, X[rows], y[rows])

    def adam_step(carry: Any, key: Any) -> Any:
        updates, state = tx.update(gradient(carry[0], key), carry[1])
        return (carry[0] + updates, state), None

    adam = jax.jit(lambda x0: lax.scan(adam_step, (x0, tx.init(x0)), jax.random.split(jax.random.key(0), CALLS))[0])
    ours = functools.partial(bj.solve, bj.GradientOracle(gradient), x0, method=bj.Stochastic(), tol=0, max_steps=CALLS)
    return race(f"{size} variables", lambda: ours().steps, lambda: optax.tree.get(adam(x0)[1], "count"))


def main() -> None:
    chosen = options(__doc__, "races", ("lbfgs", "traffic", "ode", "stochastic"))
    jax.config.update("jax_enable_x64", False)
    parts: dict[str, Callable[[], Any]] = {
        "lbfgs": lambda: lbfgs_races(chosen.quick),
        "traffic": lambda: [traffic(chosen.quick)],
        "ode": lambda: ode_races(chosen.quick),
        "stochastic": lambda: map(against_adam, (20,) if chosen.quick else (20, 200)),
    }
    for name in chosen.only:
        report(chosen.out, name, list(parts[name]()))


if __name__ == "__main__":
    main()
