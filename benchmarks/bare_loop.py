"""Is `BAdag` on a plain function as quick as the `fori_loop` that one would write instead? In float32.

The problem is a logistic loss with 100 rows. There are ten blocks, or one for each leaf, and `tol` is 0.
"""

import functools
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import badag_jax as bj
from benchmarks.tools import kernels
from benchmarks.tools.options import options
from benchmarks.tools.page import publish
from benchmarks.tools.tables import Row, report
from benchmarks.tools.timing import best_times, first_call_times

ROWS = 100
BLOCKS = 10
LEAVES = 12
VARSIGMA = 1e-4


class Case(NamedTuple):
    variables: int
    seeds: int
    noise: float
    variant: str = ""

    @property
    def rule(self) -> str:
        return self.variant if self.variant in ("uniform", "gauss_southwell") else "cyclic"

    @property
    def bounds(self) -> tuple[float, float] | None:
        return (-0.3, 0.3) if self.variant == "bounds" else None

    @property
    def columns(self) -> Row:
        return {"variables": self.variables, "seeds": self.seeds, "noise": self.noise, "with": self.variant}


CASES = [
    Case(30, 1, 0.0),
    Case(30, 1, 0.3),
    Case(30, 32, 0.3),
    Case(400, 32, 0.3),
    Case(30, 1000, 0.3),
    *(
        Case(36 if variant == "12 leaves" else 30, seeds, noise, variant)
        for variant in ("bounds", "uniform", "gauss_southwell", "12 leaves")
        for seeds, noise in ((1, 0.0), (32, 0.3))
    ),
]


def loss(x: Any, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -y * (X @ jnp.concatenate(jax.tree.leaves(x)))))


def bare_run(case: Case, steps: int, x0: Any, args: Any, key: jax.Array) -> Any:
    """It holds only what its case needs, and takes the steps that the library does."""

    def adagrad(x: jax.Array, total: jax.Array, grad: jax.Array) -> tuple[jax.Array, jax.Array]:
        if case.bounds is None:
            total = total + grad**2
            return x - grad / jnp.sqrt(total), total
        v = jnp.clip(x - grad, *case.bounds) - x
        total = total + v**2
        return x + v * jnp.minimum(1, 1 / jnp.sqrt(total)), total

    def noisy(grad: jax.Array, now: jax.Array) -> jax.Array:
        return (
            grad * (1 + case.noise * jax.random.normal(jax.random.fold_in(key, now), grad.shape))
            if case.noise
            else grad
        )

    def step_on_slice(now: jax.Array, carry: Any) -> Any:
        grad = jax.grad(loss)(carry[0], *args)
        width = case.variables // BLOCKS
        if case.rule == "gauss_southwell":
            grad = noisy(grad, now)
            block = jnp.argmax(jnp.sum(grad.reshape(BLOCKS, width) ** 2, axis=1))
        else:
            block = now % BLOCKS if drawn is None else drawn[now]
        x, total, grad = (lax.dynamic_slice_in_dim(a, block * width, width) for a in (*carry, grad))
        new = adagrad(x, total, grad if case.rule == "gauss_southwell" else noisy(grad, now))
        return tuple(lax.dynamic_update_slice_in_dim(*pair, block * width, 0) for pair in zip(carry, new, strict=True))

    def step_on_leaf(now: jax.Array, carry: Any) -> Any:
        factors = noisy(jnp.ones(case.variables // LEAVES), now)

        def branch(leaf: int) -> Any:
            x, total = map(list, carry)
            x[leaf], total[leaf] = adagrad(x[leaf], total[leaf], factors * jax.grad(loss)(x, *args)[leaf])
            return x, total

        return lax.switch(now % LEAVES, [functools.partial(branch, leaf) for leaf in range(LEAVES)])

    drawn = jax.random.randint(jax.random.split(key)[1], (steps,), 0, BLOCKS) if case.rule == "uniform" else None
    start = x0, jax.tree.map(lambda leaf: jnp.full_like(leaf, VARSIGMA), x0)
    return lax.fori_loop(0, steps, step_on_leaf if case.variant == "12 leaves" else step_on_slice, start)[0]


@functools.partial(jax.jit, static_argnames=("case", "steps"))
def bare(case: Case, steps: int, x0: Any, args: Any) -> Any:
    run = functools.partial(bare_run, case, steps, x0, args)
    return (
        run(jax.random.key(0)) if case.seeds == 1 else jax.vmap(run)(jax.vmap(jax.random.key)(jnp.arange(case.seeds)))
    )


def ours(case: Case, steps: int, x0: Any, args: Any) -> Any:
    driver: Callable[..., bj.Solution] = bj.solve if case.seeds == 1 else functools.partial(bj.sweep, seeds=case.seeds)
    return driver(loss, x0, args=args, rule=case.rule, bounds=case.bounds, noise=case.noise, tol=0, max_steps=steps).x


def inputs_of(case: Case) -> Any:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, case.variables), np.float32)
    x0 = np.zeros(case.variables, np.float32)
    y = rng.choice(np.array([-1, 1], np.float32), ROWS)
    return jax.device_put((np.split(x0, LEAVES) if case.variant == "12 leaves" else x0, (X, y)))


def steps_of(case: Case) -> int:
    return 20_000 if case.seeds == 1 else 2000


def times(case: Case, quick: bool) -> Row:
    given: Any = case, steps_of(case) // (10 if quick else 1), *inputs_of(case)
    works = [functools.partial(run, *given) for run in (ours, bare)]
    first = first_call_times(works, 1 if quick else 3)
    warm = best_times(works, 1 if quick else 4)
    return case.columns | {
        "bare first call, s": first[1],
        "first call, ratio": first[0] / first[1],
        "bare step, µs": 1e6 * warm[1] / given[1],
        "warm, ratio": warm[0] / warm[1],
    }


def counts(case: Case) -> Row:
    """Ours and then the peer's: the kernels on a CPU, with every branch, and the operations for a GPU before fusion."""
    given: Any = case, steps_of(case), *inputs_of(case)
    programs = [kernels.compiled_by(functools.partial(run, *given)) for run in (ours, bare)]
    on_gpu = [kernels.lowered_for_a_gpu(functools.partial(run, *given[:2]), *given[2:]) for run in (ours, bare)]
    return case.columns | {
        "kernels in a step": " : ".join(str(max(len(each.step()) for each in side)) for side in programs),
        "kernels in all": " : ".join(str(sum(len(each.whole()) for each in side)) for side in programs),
        "GPU operations in a step": " : ".join(str(len(side.step())) for side in on_gpu),
    }


def main() -> None:
    chosen = options(__doc__, "bare_loop")
    jax.config.update("jax_enable_x64", False)
    cases = CASES[:3] if chosen.quick else CASES
    rows = [times(case, chosen.quick) for case in cases]
    means = {
        name: statistics.geometric_mean(row[name] for row in rows) for name in ("first call, ratio", "warm, ratio")
    }
    publish(chosen, "times", [*rows, {"with": "geometric mean"} | means])
    report(chosen.out, "kernels", [counts(case) for case in cases])


if __name__ == "__main__":
    main()
