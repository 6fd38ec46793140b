"""What does HALS cost in `Alternating`, beside a `scan` of the same updates, scikit-learn and TensorLy? In float32.

It factorises the CBCL faces as a matrix of 2,429 × 361, and as a tensor of 2,429 × 19 × 19.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import badag_jax as bj
from badag_jax import experiments as ex
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.processes import alone, measure
from benchmarks.tools.tables import Row
from benchmarks.tools.timing import best_times, tuned_threads

RANK = 25
STARTS = 20
Factors = tuple[Any, ...]


def faces(quick: bool, ways: int, copies: int = 1) -> np.ndarray:
    rows = np.random.default_rng(0).random((60, 361)) if quick else ex.load_faces().T
    return np.ascontiguousarray(np.tile(rows, (copies, 1)).reshape(-1, *[(361,), (19, 19)][ways - 2]), np.float32)


def start(key: jax.Array, shape: tuple[int, ...]) -> Factors:
    pairs = zip(jax.random.split(key, len(shape)), shape, strict=True)
    return tuple(jax.random.uniform(own, (rows, RANK)) / RANK ** (1 / len(shape)) for own, rows in pairs)


def pixels(x: Factors) -> jax.Array:
    """The Khatri-Rao product of all the factors but the first."""
    return x[1] if len(x) == 2 else (x[1][:, None] * x[2]).reshape(-1, RANK)


def loss(x: Factors, data: jax.Array) -> jax.Array:
    return jnp.sum((x[0] @ pixels(x).T - data.reshape(len(data), -1)) ** 2)


def hals(way: int, x: Factors, gradient: Any, data: jax.Array) -> jax.Array:
    matrix = data.reshape(len(data), -1)
    target = matrix @ pixels(x) if way == 0 else (x[0].T @ matrix).T
    if way and len(x) == 3:
        target = jnp.sum(target.reshape(*data.shape[1:], RANK) * jnp.expand_dims(x[3 - way], way - 1), 2 - way)
    gram = functools.reduce(jnp.multiply, [factor.T @ factor for other, factor in enumerate(x) if other != way])

    def column(k: jax.Array, columns: jax.Array) -> jax.Array:
        return columns.at[k].set(jnp.maximum(columns[k] + (target[:, k] - gram[k] @ columns) / gram[k, k], 1e-9))

    return lax.fori_loop(0, RANK, column, x[way].T).T


@functools.partial(jax.jit, static_argnames="cycles")
def by_hand(x0: Factors, data: jax.Array, cycles: int) -> Factors:
    def cycle(x: Factors, _: None) -> tuple[Factors, None]:
        for way in range(len(x)):
            x = (*x[:way], hals(way, x, None, data), *x[way + 1 :])
        return x, None

    return lax.scan(cycle, x0, length=cycles)[0]


def small_factors(x: Any, gradient: Any, data: jax.Array) -> Factors:
    """Both of a tensor's in one update, which lets XLA share their product with the data, as it does in the `scan`."""
    second = hals(1, (x[0], *x[1]), None, data)
    return second, hals(2, (x[0], second, x[1][1]), None, data)


def ours(driver: Callable[..., bj.Solution], x0: Any, data: Any, cycles: int, **more: Any) -> bj.Solution:
    method = bj.Alternating(tuple(functools.partial(hals, way) for way in range(data.ndim)))
    return driver(loss, x0, args=(data,), method=method, bounds=(0, None), max_steps=cycles * data.ndim, tol=0, **more)


def ours_in_two_blocks(driver: Callable[..., bj.Solution], x0: Any, data: Any, cycles: int, **more: Any) -> bj.Solution:
    def nested(x: Factors) -> Any:
        return x[0], x[1:]

    method = bj.Alternating((lambda x, gradient, data: hals(0, (x[0], *x[1]), None, data), small_factors))
    first = (lambda key: nested(x0(key))) if callable(x0) else nested(x0)
    more |= {"args": (data,), "method": method, "bounds": (0, None), "max_steps": 2 * cycles, "tol": 0}
    return driver(lambda x, data: loss((x[0], *x[1]), data), first, **more)


def beside_a_loop(quick: bool, cycles: int) -> Iterator[Row]:
    for ways, contenders in ((2, {"matrix": ours}), (3, {"tensor": ours, "tensor in two blocks": ours_in_two_blocks})):
        data = jnp.asarray(faces(quick, ways))
        draw = functools.partial(start, shape=data.shape)
        x0, starts = draw(jax.random.key(0)), jax.vmap(draw)(jax.vmap(jax.random.key)(jnp.arange(STARTS)))
        one = functools.partial(by_hand, cycles=cycles)
        many = jax.jit(jax.vmap(one, (0, None)))
        alone_works = [functools.partial(own, bj.solve, x0, data, cycles) for own in contenders.values()]
        sweeps = [functools.partial(own, bj.sweep, draw, data, cycles, seeds=STARTS) for own in contenders.values()]
        single = best_times([functools.partial(one, x0, data), *alone_works], 4)
        swept = best_times([functools.partial(many, starts, data), *sweeps], 1)
        for place, name in enumerate(contenders, 1):
            yield {
                "data": name,
                "one run by hand, s": single[0],
                "ratio": single[place] / single[0],
                f"{STARTS} runs by hand, s": swept[0],
                "their ratio": swept[place] / swept[0],
            }


def scikit_learn(x0: Factors, data: np.ndarray, cycles: int) -> Factors:
    from sklearn.decomposition import NMF

    model = NMF(RANK, init="custom", tol=0, max_iter=cycles)
    return model.fit_transform(data, W=np.array(x0[0]), H=np.array(x0[1].T, order="C")), model.components_.T


def tensorly(x0: Factors, data: np.ndarray, cycles: int) -> Factors:
    from tensorly.decomposition import non_negative_parafac_hals

    first = np.ones(RANK, np.float32), list(map(np.array, x0))
    weights, factors = non_negative_parafac_hals(data, RANK, n_iter_max=cycles, init=first, tol=0)
    return factors[0] * weights, *factors[1:]


def to_equal_error(quick: bool) -> Iterator[Row]:
    for name, peer, ways, budgets in (("scikit-learn", scikit_learn, 2, (20, 200)), ("TensorLy", tensorly, 3, (5, 25))):
        data = faces(quick, ways)
        placed, x0 = jnp.asarray(data), start(jax.random.key(0), data.shape)
        history = ours(bj.solve, x0, placed, 100 if quick else 2000, history=True, check_every=ways).history
        assert history is not None
        for budget in budgets[: 1 if quick else None]:
            theirs = functools.partial(peer, x0, data, budget)
            goal = float(loss(theirs(), placed))
            row: Row = {
                "peer": name,
                "its iterations": budget,
                "relative error": (goal / float(np.sum(data**2))) ** 0.5,
            }
            reached = np.flatnonzero(history.value <= goal)
            tuned = tuned_threads(theirs, functools.partial(peer, x0, data, 3))
            seconds = best_times([tuned, *(functools.partial(ours, bj.solve, x0, placed, n) for n in reached[:1])], 0)
            yield row | {"peer, seconds": seconds[0], "`Alternating`, seconds": seconds[1] if reached.size else np.inf}


def cost(quick: bool, copies: int, cycles: int) -> Row:
    jax.config.update("jax_enable_x64", False)
    data = jnp.asarray(faces(quick, 3, copies))
    work = functools.partial(ours, bj.solve, start(jax.random.key(0), data.shape), data, cycles)
    work()
    return {"rows": len(data), "data, MB": round(data.nbytes / 2**20)} | measure(work)


def main() -> None:
    chosen = options(__doc__, "factor_models")
    jax.config.update("jax_enable_x64", False)
    cycles = 4 if chosen.quick else 100
    publish(chosen, "loop", beside_a_loop(chosen.quick, 5 * cycles))
    publish(chosen, "peers", to_equal_error(chosen.quick), ["scikit-learn", "tensorly"])
    publish(chosen, "growth", [alone(cost, chosen.quick, copies, cycles) for copies in (1, 10)])


if __name__ == "__main__":
    main()
