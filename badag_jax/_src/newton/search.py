"""The search for a lower point: the Newton step, and then steps of BFGS, which follow the bend of a valley.

BFGS works in the coordinates of the conjugate directions, in which the Hessian is the identity to begin with.
"""

from typing import NamedTuple

from badag_jax._src.newton.directions import Newton
from badag_jax._src.newton.evaluator import Array, Evaluator, Sample
from badag_jax._src.newton.scales import Region

MOST_TRIALS = 50
GROWTH = 4


class Search(NamedTuple):
    lowest: Sample
    decrease: Array
    fell: Array
    """`fell` is true if the decrease is more than rounding explains."""
    going: Array
    trials: Array
    step: Array
    """`step` is the next one to try."""
    multiples: Array
    """`multiples` is the next step in the coordinates of the directions."""
    inverse: Array
    """`inverse` is the inverse Hessian in the coordinates of the directions."""


def search(
    evaluate: Evaluator,
    at: Sample,
    errors: list[Array],
    value_error: Array,
    region: Region,
    newton: Newton,
    wanted: Array,
    to_the_end: bool,
) -> Search:
    """Unless it is to go `to_the_end`, it stops at the first point that is clearly lower."""
    xp, Q = evaluate.xp, newton.directions
    margin = 1 if to_the_end else 4

    def along(step: Array, gradient: Array) -> Array:
        return xp.where(step != 0, step * gradient, 0).sum(0)

    def error(step: Array) -> Array:
        of_slope = xp.maximum(*(abs(along(step, change)) for change in errors))
        return margin * xp.maximum(of_slope, region.eps.min(0) * abs(at.value))

    def trial(now: Search) -> Search:
        here, s, B = now.lowest, now.multiples, now.inverse
        there = evaluate(xp.clip(here.x + now.step, region.lo, region.hi))
        # Slopes stay accurate long after differences of values are lost to rounding, but cannot see a hill.
        by_slopes, by_values = -along(there.x - here.x, here.gradient + there.gradient) / 2, here.value - there.value
        gain = xp.where(abs(by_values) > xp.maximum(1e-4 * abs(here.value), 4 * value_error), by_values, by_slopes)
        lower = (gain > 0) & xp.isfinite(there.value) & xp.isfinite(there.gradient).all(0)

        before, after = (evaluate.project(Q, xp.where(at.free, point.gradient, 0)) for point in (here, there))
        curvature = (s * (after - before)).sum(0)
        learns = lower & (curvature > 0)
        y = (after - before) / curvature
        By = evaluate.project(B, y)
        B = xp.where(
            learns, B + (1 / curvature + (y * By).sum(0)) * s * s[:, None] - s * By[:, None] - By * s[:, None], B
        )
        onwards = -evaluate.project(B, after)
        onwards *= xp.fmin(1, GROWTH * evaluate.norm(s) / evaluate.norm(onwards))
        factor = xp.where(lower, GROWTH, 1 / GROWTH)
        step = xp.where(learns, evaluate.combine(onwards, Q), factor * now.step)

        lowest, decrease = evaluate.where(lower, (there, now.decrease + gain), (here, now.decrease))
        fell = decrease > error(lowest.x - at.x)
        moves = xp.clip(lowest.x + step, region.lo, region.hi) - lowest.x
        promising = (-along(moves, lowest.gradient) > error(moves)) | (lower & ~learns)
        going = promising & (to_the_end | ~fell) & (now.trials + 1 < MOST_TRIALS)
        return Search(lowest, decrease, fell, going, now.trials + 1, step, xp.where(learns, onwards, factor * s), B)

    zero = xp.zeros_like(at.value)
    identity = xp.eye(len(Q), dtype=Q.dtype).reshape(len(Q), len(Q), *[1] * zero.ndim) + zero
    first = Search(at, zero, zero > 0, wanted, zero.astype("int32"), newton.step, newton.multiples, identity)
    last = evaluate.repeat(lambda now: now.going, trial, first)
    return evaluate.where(last.fell, last, first)
