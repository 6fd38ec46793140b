"""A solution in words: how it ended, and what to try. Each piece of advice appears only where its cause does."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.basics.flags import relaxed
from badag_jax._src.basics.numerics import ROUNDING, like, norm, wide
from badag_jax._src.basics.pytrees import PyTree
from badag_jax._src.core.state import State
from badag_jax._src.parts.methods.base import Evidence
from badag_jax._src.parts.status import Status

NEAR_FLOOR = 30
"""Within this factor of the rounding floor, a gradient is mostly rounding error."""

PROGRESS = 1e-3
"""A true rounding floor lies at least this far below the first optimality. A higher one is the steps' own fault."""


class Ending(NamedTuple):
    """Of one run, or with leading axes of all the runs of a sweep."""

    x: PyTree
    state: State
    status: Any
    optimality: Any
    value: Any
    first_value: Any
    """f where the call began, or NaN if that is not known."""


@relaxed()
def summarise(runs: Ending) -> str:
    runs = jax.tree.map(np.asarray, runs)
    advice: list[str] = []
    # One run speaks for all that have ended alike at the same noise level.
    kinds = np.stack([*map(np.ravel, (runs.status, runs.state.settings.noise, _above_start(runs)))], axis=1)
    for first in np.sort(np.unique(kinds, axis=0, return_index=True)[1]):
        index = np.unravel_index(first, runs.status.shape)
        advice += _advice(jax.tree.map(lambda leaf, index=index: leaf[index], runs))
    return "\n".join(_outcome(runs) + [f"  {line}" for line in dict.fromkeys(advice)])


def _outcome(runs: Ending) -> list[str]:
    settings, status, steps, optimality = runs.state.settings, runs.status, runs.state.steps, runs.optimality
    count, tol, rtol = settings.method.blocks or settings.partition.count, np.max(settings.tol), np.max(settings.rtol)
    rule = "" if settings.method.steers else f"{settings.rule.name}, "
    setup = f"{type(settings.method).__name__}, {rule}{count} block{'s' * (count > 1)}"
    setup += f", tol {tol:g}" if tol or not rtol else ""
    setup += f", rtol {rtol:g}" if rtol > 0 else ", until x settles" if rtol else ""
    if status.ndim == 0:
        value = "" if np.isnan(runs.value) else f", value {runs.value:.6g}"
        return [f"{Status(int(status)).name} after {steps:,} steps: optimality {optimality:.3g}{value} ({setup})"]
    lines = [f"{' × '.join(map(str, status.shape))} runs ({setup})"]
    for level in dict.fromkeys(settings.noise.ravel().tolist()):
        these = settings.noise == level
        codes, tally = np.unique(status[these], return_counts=True)
        ends = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, tally, strict=True))
        medians = f"median {np.median(steps[these]):,.0f} steps, optimality {np.median(optimality[these]):.3g}"
        lines.append(f"  noise {level:g}: {ends}; {medians}")
    return lines


def _advice(run: Ending) -> Iterator[str]:
    settings = run.state.settings
    go_on = "To go on, call `bj.resume(problem, sol.state, max_steps=...)`."
    yield from settings.method.remark(_evidence(run))
    if run.status == Status.CONVERGED:
        yield from _narrow_box(run)
        dtype, _ = _precision(run)
        if settings.rtol < 0 and dtype.itemsize < 4:
            yield f"The leaves in {dtype} have two or three digits. For a closer answer, pass x0 in float32."
        if _above_start(run):
            yield f"The value is above the {run.first_value:.6g} at the start, so better points exist. Try another x0."
    elif run.status == Status.NOT_FINITE:
        yield _not_finite(run)
    elif run.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        yield go_on
    elif np.isinf(run.value):
        yield "The value is infinite here. If f is defined only in part, keep x there with `bounds`."
    elif run.status == Status.STALLED:
        yield next(settings.method.advise(_evidence(run)), None) or _stalled(run)
    elif settings.method.steers:
        waiting = settings.rtol > 0 and _evidence(run).waiting
        yield from ["The gradient is within `rtol`, but x has not settled."] * bool(waiting)
        yield from [go_on] if settings.testing else []
        yield from settings.method.advise(_evidence(run))
    elif settings.testing and (stuck := _stuck(run)):
        yield stuck
    elif settings.testing:
        yield go_on
        if np.isnan(run.value):
            yield (
                "Optimality is as noisy as the oracle. If the noise does not vanish, as with minibatches, use "
                "`method=bj.Stochastic()`. If it does, use `method=bj.Accelerated()`."
            )
        advice = list(settings.method.advise(_evidence(run)))
        yield from advice or ['`method="auto"` usually needs far fewer steps.'] * (not np.isnan(run.value))


def _above_start(run: Ending) -> Any:
    """By more than rounding explains."""
    with np.errstate(invalid="ignore"):
        return run.value - run.first_value > 1e-4 * np.abs(run.first_value) + ROUNDING * np.finfo(run.value.dtype).eps


def _evidence(run: Ending) -> Evidence:
    size = max(float(np.max(np.abs(leaf), initial=0)) for leaf in jax.tree.leaves(run.x))
    settings = run.state.settings
    # With bounds or a penalty, the optimality is not what `rtol` tested.
    plain = settings.box is None and settings.penalty is None
    met = settings.rtol < 0 or (plain and run.optimality <= settings.rtol * run.state.first_optimality)
    by_rtol = run.status == Status.CONVERGED and settings.rtol > 0 and run.optimality > settings.tol
    return Evidence(
        size,
        float(settings.noise),
        run.state.memory,
        bool(met and settings.rtol != 0),
        bool(by_rtol),
        _precision(run)[1],
    )


def _narrow_box(run: Ending) -> Iterator[str]:
    """|v| is never more than the box's width, so in a box narrower than the tolerance every point passes."""
    settings = run.state.settings
    sides = [np.ravel(np.float64(hi) - np.float64(lo)) for lo, hi in zip(*settings.box or ((), ()), strict=True)]
    widths = np.concatenate([[], *sides])
    # Under `rtol` only the widths' ratios count, and only for a method that does not land on its bounds.
    narrow = settings.tol or settings.share * settings.creeping * min(1, np.max(widths, initial=0))
    if np.any((widths > 0) & (widths <= narrow)):
        remedy = "Pass `rtol` in its place" if settings.tol else "Lower `rtol`"
        yield (
            "Some `bounds` are narrower than the tolerance, so any point between them passes the test. "
            f"{remedy}, or rescale those variables."
        )


def _not_finite(run: Ending) -> str:
    goal = max(run.state.settings.tol, run.state.settings.share * run.state.first_optimality)
    undefined = np.isinf(run.value) and run.optimality <= goal
    if undefined or not np.isfinite(run.optimality):
        where = "at the iterate shown: check the data" if run.state.steps else "at x0: check x0 and the data"
        return f"The gradient or the value is NaN or infinite {where}."
    remedy = "set `bounds`" if run.state.settings.box is None else "move `bounds` inside that part"
    return f"A NaN or infinity appeared after the iterate shown. If f is defined only in part, {remedy}."


def _precision(run: Ending) -> tuple[Any, str]:
    """The coarsest dtype of x, and the advice to widen it if that is possible."""
    dtype = max((leaf.dtype for leaf in jax.tree.leaves(run.x)), key=lambda dtype: float(jnp.finfo(dtype).eps))
    dtype = jnp.finfo(dtype).dtype
    if dtype.itemsize < 4:
        return dtype, ", or pass x0 in float32"
    return dtype, "" if dtype.itemsize >= 8 else ", or use float64 with `jax.config.update('jax_enable_x64', True)`"


def _stalled(run: Ending) -> str:
    """For a method that has nothing to say."""
    dtype, wider = _precision(run)
    if not run.state.settings.method.stalled(run.state.memory):
        return (
            "The gradient has all but vanished, yet x has not settled. The minimum may lie at infinity, as for "
            "separable logistic data: add a ridge term or `bounds`. After a very poor start, solve again from `sol.x`."
        )
    return (
        f"x no longer changes by more than the rounding of {dtype}. If f is smooth here, the tolerance is below the "
        f"rounding floor of {dtype}: pass a larger `rtol` or `tol`{wider}."
    )


def _stuck(run: Ending) -> str | None:
    """What to do if the steps have become too small to change x."""
    floor, (dtype, wider) = _rounding_floor(run), _precision(run)
    if run.optimality < NEAR_FLOOR * floor and floor < PROGRESS * run.state.first_optimality:
        return (
            f"The tolerance is below the rounding floor of {dtype}, about {floor:.0e} here: "
            f"smaller gradients no longer change x. Pass a larger `rtol` or `tol`{wider}."
        )
    if run.optimality < floor:
        return f"The steps have become too short to change x. Start again with `bj.solve(problem, sol.x)`{wider}."
    return None


def _rounding_floor(run: Ending) -> float:
    """The optimality at which a step is as small as the spacing of the numbers near x."""
    settings, leaves = run.state.settings, jax.tree.leaves(run.x)
    labels = [settings.partition.leaf_labels(leaf) for leaf in range(len(leaves))]
    stiffness = settings.method.inverse_step_sizes(run.state.memory, labels)
    spacings = [float(jnp.finfo(leaf.dtype).eps) * jnp.abs(leaf.astype(wide(leaf.dtype))) for leaf in leaves]
    floor = norm([spacing * like(factor, spacing) for spacing, factor in zip(spacings, stiffness, strict=True)])
    return float(floor)
