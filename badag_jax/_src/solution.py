"""What a run returns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.core import State
from badag_jax._src.inputs import is_traced
from badag_jax._src.numerics import like, norm, wide
from badag_jax._src.pytrees import PyTree, Record


class Status(enum.IntEnum):
    """Why a run stopped."""

    CONVERGED = 0
    MAX_STEPS = 1
    NOT_FINITE = 2
    TIME_LIMIT = 3
    INTERRUPTED = 4


class Counts(NamedTuple):
    """What the method evaluated, apart from what the checks did."""

    function_values: jax.Array
    block_gradients: jax.Array
    full_gradients: jax.Array


class History(NamedTuple):
    """One entry per check, along the last axis. Entries after a run's end have step -1 and NaN otherwise."""

    step: jax.Array
    optimality: jax.Array
    value: jax.Array


class Solution(Record):
    """The result of `solve`, `sweep` or `resume`. A pytree. In a sweep every array has leading axes (noise, seed).

    Attributes:
        x: the last iterate. After `NOT_FINITE`, the last one that was checked and found finite.
        status: compares with `Status`.
        steps: the block updates that led to `x`.
        optimality: the noise-free ‖g‖, or ‖v‖ in a box, computed afresh at `x`.
        counts: the evaluations that led to `x`.
        history: a `History` if one was asked for, else `None`.
        state: what `resume` and `save` take.
    """

    state: State
    status: jax.Array
    optimality: jax.Array
    history: History | None

    @property
    def x(self) -> PyTree:
        return self.state.x

    @property
    def steps(self) -> jax.Array:
        return self.state.steps

    @property
    def counts(self) -> Counts:
        steps, none = self.steps, jnp.zeros_like(self.steps)
        return Counts(self.state.values, *((none, steps) if self.state.settings.rule.greedy else (steps, none)))

    def __repr__(self) -> str:
        arrays = jax.tree.leaves(self)
        if not all(isinstance(leaf, jax.Array | np.ndarray | np.generic) and not is_traced(leaf) for leaf in arrays):
            return f"Solution(status={self.status}, steps={self.steps}, optimality={self.optimality})"
        return "\n".join(_summary(self) + [f"  {line}" for line in _advice(self)])


class Interrupted(KeyboardInterrupt):
    """Raised by Ctrl-C. `solution` is the run so far, and `bj.resume(problem, solution.state)` continues it."""

    def __init__(self, solution: Solution) -> None:
        super().__init__("The run so far is this exception's `solution` (in a notebook: `sys.last_value.solution`).")
        self.solution = solution


def _summary(solution: Solution) -> list[str]:
    settings = solution.state.settings
    status, steps, optimality = (np.asarray(a) for a in (solution.status, solution.steps, solution.optimality))
    count = settings.partition.count
    setup = f"{type(settings.method).__name__}, {settings.rule.name}, {count} block{'s' * (count > 1)}"
    setup += f", tol {np.max(settings.tol):g}"
    if status.ndim == 0:
        return [f"{Status(int(status)).name} after {steps:,} steps: optimality {optimality:.3g} ({setup})"]
    lines = [f"{' × '.join(map(str, status.shape))} runs ({setup})"]
    noise = np.asarray(settings.noise)
    for level in dict.fromkeys(noise.ravel().tolist()):
        runs = noise == level
        codes, tally = np.unique(status[runs], return_counts=True)
        ends = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, tally, strict=True))
        medians = f"median {np.median(steps[runs]):,.0f} steps, optimality {np.median(optimality[runs]):.3g}"
        lines.append(f"  noise {level:g}: {ends}; {medians}")
    return lines


def _advice(solution: Solution) -> list[str]:
    settings = solution.state.settings
    status, steps, tol = np.asarray(solution.status), np.asarray(solution.steps), np.asarray(settings.tol)
    lines = []
    broken = status == Status.NOT_FINITE
    if broken.any():
        lines.append(
            "The gradient or the value is NaN or infinite at x0: check x0 and the data."
            if not np.isfinite(np.asarray(solution.optimality)[broken]).any() and not steps[broken].any()
            else "A NaN or infinity appeared after the iterate shown. If f is defined only in part, set `bounds`."
        )
    short = (status == Status.MAX_STEPS) & (tol > 0)
    if short.any():
        first = np.unravel_index(np.argmax(short), short.shape)
        state = jax.tree.map(lambda leaf: np.asarray(leaf)[first], solution.state)
        floor, dtype = _rounding_floor(state)
        if tol[first] < floor and np.asarray(solution.optimality)[first] < 1000 * floor:
            wider = "" if dtype.itemsize >= 8 else ", or use float64 with `jax.config.update('jax_enable_x64', True)`"
            lines.append(
                f"tol is below the rounding floor of {dtype}, about {floor:.0e} here: "
                f"smaller gradients no longer change x. Raise `tol`{wider}."
            )
    if (short | (status > Status.NOT_FINITE)).any():
        lines.append("To go on, call `bj.resume(problem, sol.state, max_steps=...)`.")
    if (broken | (status == Status.MAX_STEPS)).any():
        lines.append(settings.method.advice)
    return lines


def _rounding_floor(state: State) -> tuple[float, Any]:
    """The optimality at which a step is as small as the spacing of the numbers near x, and the coarsest dtype."""
    settings, leaves = state.settings, jax.tree.leaves(state.x)
    labels = [settings.partition.leaf_labels(leaf) for leaf in range(len(leaves))]
    stiffness = settings.method.inverse_step_sizes(state.memory, labels)
    spacings = [float(jnp.finfo(leaf.dtype).eps) * jnp.abs(leaf.astype(wide(leaf.dtype))) for leaf in leaves]
    floor = norm([spacing * like(factor, spacing) for spacing, factor in zip(spacings, stiffness, strict=True)])
    return float(floor), jnp.finfo(max((leaf.dtype for leaf in leaves), key=lambda d: float(jnp.finfo(d).eps))).dtype
