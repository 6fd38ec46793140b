"""The Newton step -H⁻¹g, by conjugate gradients on differences of the gradient.

Each direction is made conjugate to the earlier ones as they were measured, and its difference is as long as its own
curvature needs. That is how float32 resolves a Hessian whose condition number is beyond 1e7.
"""

from typing import NamedTuple

import numpy as np

from badag_jax._src.newton.evaluator import Array, Evaluator, Sample
from badag_jax._src.newton.scales import Region, Scales, inwards, typical

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 6, 100
"""If the gradient is used up sooner, random directions follow. Only they can show a saddle."""
COMPLETE_UP_TO = 50
"""With so few variables, `LBFGS` gets a direction for each."""
MOST_ENTRIES, MOST_TRACED_ENTRIES = 2**22, 2**16
"""The directions of one run may have this many entries. Beyond that, only the first and the latest are kept.

The host checks a few runs at a time, but a traced sweep holds the directions of all its runs.
"""
SOLVED = 1e-4
"""This share of the scaled gradient may be left, or less than the last digit of a typical coordinate.

The slope along a valley hides far below that of its walls.
"""
SIGNIFICANT = 3
"""A curvature or a slope counts if it is this many times its error."""
OVER_ROUNDING = 100
"""The unit of length is this many times the rounding error of a slope."""
AIM, MOST_BEND = 9, 0.01
"""In that unit, a difference is to show a curvature of `AIM`, to which a valley's bend adds `MOST_BEND` at most."""
MOST_RETRIES = 3
OWN_UNITS = 1 / 30
"""A complete set of directions needs no preconditioner, but where H is indefinite their order shapes the step. Fully
scaled, it would throw a variable about only because f hardly depends on it just there. So it leans this far to the
user's own units."""


def kept_directions(size: int, traced: bool = False) -> int:
    entries = MOST_TRACED_ENTRIES if traced else MOST_ENTRIES
    return min(size, max(FEWEST_DIRECTIONS, min(MOST_DIRECTIONS, entries // size)))


class Newton(NamedTuple):
    step: Array
    decrement: Array
    """`decrement` is gᵀH⁻¹g, which is twice the decrease that the step promises."""
    rounding: Array
    """`rounding` is the decrement of the gradient's rounding error."""
    flat: Array
    """`flat` is true if some curvature is lost in its error."""
    saddle: Array
    """`saddle` is true if some curvature is negative."""
    sloping: Array
    """`sloping` is true if f falls where it has no positive curvature, so that the step says nothing of how far."""
    least: Array
    largest: Array
    """These two are the extremes of the positive curvatures, after scaling."""
    directions: Array
    """`directions` has a row for each direction q that is kept. Either qᵀHq is ±1, or its error is 1."""
    multiples: Array
    """`multiples` has the step's multiple of each direction."""


class _State(NamedTuple):
    count: Array  # type: ignore[assignment]
    retries: Array
    length: Array
    """`length` is that of the next difference."""
    residual: Array
    changes: Array
    """`changes` has a row for each Hq, such that `directions @ changes.T` is the identity."""
    newton: Newton


class ConjugateGradients:
    """It works in the variables x / (D · unit), where D are the scales."""

    def __init__(
        self, evaluate: Evaluator, at: Sample, errors: list[Array], region: Region, scaled: Scales, thorough: bool
    ) -> None:
        """`errors` are samples of the gradient's rounding error."""
        xp = self.xp = evaluate.xp
        self.evaluate, self.at, self.region = evaluate, at, region
        self.free = free = at.free & ~scaled.idle
        self.scales = scales = xp.where(free, scaled.scales, 1)
        noise = xp.maximum(*(abs(xp.where(free, scales * error, 0)).max(0) for error in errors))
        self.unit = xp.clip(
            OVER_ROUNDING * noise, xp.where(scaled.shortest > 0, scaled.shortest, np.inf), scaled.amplitude
        )
        self.gradient, *self.errors = map(self._scaled, (at.gradient, *errors))
        self.room = region.lo - at.x, region.hi - at.x
        self.probes = xp.where(free, scaled.probes / scales / scaled.amplitude, 1)
        self.longest = xp.maximum(xp.where(free, (abs(at.x) + region.travel) / scales, 0).max(0) / self.unit / 10, 1)
        digit = typical(xp, region.eps * abs(at.x) / scales, free) / self.unit
        self.goal = xp.maximum(SOLVED * abs(self.gradient).max(0), digit)
        self.complete = (free.sum(0) <= COMPLETE_UP_TO) & thorough
        own_units = xp.clip(xp.where(free, scales, np.inf).min(0) / scales, OWN_UNITS, 1)
        self.preconditioner = xp.where(free & self.complete, own_units**2, 1)

    def solve(self) -> Newton:
        xp, x, unit = self.xp, self.at.x, self.unit
        zero, none, no = (xp.zeros_like(unit, dtype) for dtype in (unit.dtype, np.int32, bool))
        Q, W = xp.zeros((2, kept_directions(len(x), xp is not np), *x.shape), x.dtype)
        blank = Newton(xp.zeros_like(x), zero, zero, no, no, no, zero + np.inf, zero, Q, xp.zeros_like(Q[:, 0]))
        most = xp.minimum(self.free.sum(0), MOST_DIRECTIONS)
        found = self.evaluate.repeat(
            lambda state: (
                (state.count < most) & (self.complete | (state.count < FEWEST_DIRECTIONS) | ~self._is_solved(state))
            ),
            self._add_direction,
            _State(none, none, zero + AIM**0.5, self.gradient, W, blank),
        ).newton
        return found._replace(
            step=found.step * self.scales * unit,
            decrement=found.decrement * unit**2,
            rounding=found.rounding * unit**2,
            directions=found.directions * self.scales,
            multiples=found.multiples * unit,
        )

    def _scaled(self, gradient: Array) -> Array:
        return self.xp.where(self.free, self.scales * gradient, 0) / self.unit

    def _is_solved(self, state: _State) -> Array:
        return ~(abs(state.residual).max(0) > self.goal)

    def _without(self, vector: Array, duals: Array, rows: Array) -> Array:
        """Applies Gram-Schmidt twice. Once would leave rounding errors that are larger than the weakest curvature."""
        for _ in range(2):
            vector = vector - self.evaluate.combine(self.evaluate.project(duals, vector), rows)
        return vector

    def _difference(self, state: _State) -> tuple[Array, Array]:
        """Returns the move along the next direction, as rounding and the bounds leave it, and the gradient's change."""
        xp, evaluate, x, region = self.xp, self.evaluate, self.at.x, self.region
        stride = self.scales * self.unit

        def random() -> Array:
            move = inwards(xp, evaluate.random(x, state.count + 1) * self.probes * stride, x, region)
            return xp.where(self.free, move / stride, 0)

        wanted = evaluate.either(self._is_solved(state), random, -state.residual * self.preconditioner)
        wanted = self._without(wanted, state.changes, state.newton.directions)
        longest = (abs(wanted) / self.probes).max(0)
        move = xp.where(longest > 0, state.length / longest * wanted * stride, 0)

        def to_the_side_with_room() -> Array:
            ahead, behind = (xp.clip(side * move, *self.room) for side in (1, -1))
            return xp.where(evaluate.norm(behind / stride) > 2 * evaluate.norm(ahead / stride), behind, ahead)

        there = evaluate(
            x + evaluate.either(((move < self.room[0]) | (move > self.room[1])).any(0), to_the_side_with_room, move)
        )
        change = xp.where(xp.isnan(there.value), np.nan, self._scaled(there.gradient - self.at.gradient))
        return xp.where(self.free, (there.x - x) / stride, 0), change

    def _add_direction(self, state: _State) -> _State:
        xp, evaluate = self.xp, self.evaluate
        count, retries, length, residual, W, newton = state
        Q = newton.directions
        moved, change = self._difference(state)
        s, y = self._without(moved, W, Q), self._without(change, Q, W)
        curvature, square, slope = ((s * a).sum(0) for a in (y, s, self.gradient))
        # H is symmetric, so what differs here is rounding, or the wall of a valley that bends.
        bend = ((evaluate.project(Q, change) - evaluate.project(W, moved)) ** 2).sum(0)
        noise = xp.maximum(*((evaluate.project(Q, error) ** 2).sum(0) for error in self.errors))
        slope_error = xp.maximum(*(abs((s * error).sum(0)) for error in self.errors))
        error = xp.maximum(bend, slope_error / SIGNIFICANT) + np.finfo(s.dtype).eps ** 2 * square
        finite, resolved = xp.isfinite(curvature + error), abs(curvature) > SIGNIFICANT * error
        # Bounds or a penalty may leave nothing new of a direction.
        new = finite & (square > 1e-3 * (moved**2).sum(0))

        factor = xp.fmin((AIM / abs(curvature)) ** 0.5, (xp.maximum(MOST_BEND, 10 * noise) / bend) ** 0.25)
        better = xp.where(
            finite, xp.fmin(xp.fmax(length * xp.fmin(factor, 100), xp.fmin(length, 1)), self.longest), length / 30
        )
        again = (~finite | (new & (better > 3 * length)) | (~resolved & (2 * better < length))) & (
            retries < MOST_RETRIES
        )
        used = new & ~again
        root = xp.where(used, xp.sqrt(xp.maximum(abs(curvature), error)), np.inf)
        q, slope, slope_error = (xp.where(used, a / root, 0) for a in (s, slope, slope_error))
        # Any vector that is orthogonal to the other directions keeps a flat one from coming up again.
        w = evaluate.either(~resolved, lambda: self._without(s, Q, W), y)
        w = xp.where(used, w / (w * q).sum(0), 0)

        positive, negative = (used & resolved & (side * curvature > 0) for side in (1, -1))
        sloping = abs(slope) > SIGNIFICANT * slope_error
        multiple = xp.where(negative & ~sloping, 10 * root, -slope)
        # A slope whose curvature cannot be measured has only the scales to go by.
        unsolved = xp.where(again | new, 0, residual)
        row = xp.where(count < len(Q), count, len(Q) - 1 - count % (len(Q) // 2 + 1))
        newton = Newton(
            step=newton.step + multiple * q - unsolved,
            decrement=newton.decrement + slope**2 + (unsolved**2).sum(0),
            rounding=newton.rounding + slope_error**2,
            flat=newton.flat | (~again & (new | ~finite) & ~resolved),
            saddle=newton.saddle | negative,
            sloping=newton.sloping | negative | (sloping & ~positive),
            least=xp.minimum(newton.least, xp.where(positive, curvature / square, np.inf)),
            largest=xp.maximum(newton.largest, xp.where(positive, curvature / square, 0)),
            directions=evaluate.with_row(Q, row, q),
            multiples=xp.where(evaluate.places(len(Q), row) == row, multiple, newton.multiples),
        )
        residual = residual - unsolved - (q * residual).sum(0) * w
        return _State(count + ~again, again * (retries + 1), better, residual, evaluate.with_row(W, row, w), newton)
