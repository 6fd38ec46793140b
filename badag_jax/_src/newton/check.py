"""Whether a point is a minimum, judged by curvature.

Short steps and a small gradient prove nothing: in a narrow valley a run has both, far from the answer. So a round
finds each coordinate's scale, measures the gradient's rounding error, solves for the Newton step, and searches along
that step unless it is short. `LBFGS` moves to the lower point and takes another round. For any other method, a lower
point refutes the run's proposal.
"""

from typing import NamedTuple

import numpy as np

from badag_jax._src.newton.directions import ConjugateGradients
from badag_jax._src.newton.evaluator import Array, Evaluator, Sample
from badag_jax._src.newton.scales import Region, Scales, equilibrate, inwards, typical
from badag_jax._src.newton.search import search
from badag_jax._src.status import Diagnosis
from badag_jax._src.stopping.proposal import NEARLY
from badag_jax._src.utils.numerics import ROUNDING

SHORT_STEP = 1e-4
"""A Newton step is short if it moves no coordinate by a larger share of its size, or of the way that it has come."""
VANISHED = 1e-5
"""A coordinate whose answer is zero has arrived when it is this share of the way that it has come."""
AT_FLOOR = 8
"""A Newton step within so many times the one that rounding causes is all that the dtype allows."""
LIMITED = 0.005
"""The dtype limits the answer if ε times the scaled condition number is above this."""
MIN_ALLOWANCE = 500
"""A check may take this many gradients. With fewer, it would give up on narrow valleys that do lead to a minimum."""
SLOW_DECREASE = 1e-3
"""Beyond its allowance, a round must lower f by this share of the run's whole decrease, unless H was ever convex.

A small network has valleys along which f falls for ever, by amounts that mean nothing beside the scale of the data.
"""
STEEP, SPIKE = 1e-2, 100
"""A slope needs curvature to end it if it is `STEEP` times the run's first, and no minimum has `SPIKE` times that."""


class Proposal(NamedTuple):
    """A run knows this of the point at which it may have ended."""

    x: Array
    lo: Array
    hi: Array
    travel: Array
    eps: Array
    """`eps` is the precision of each coordinate's dtype."""
    penalised: Array
    """A coordinate is `penalised` if it has a kink at zero."""
    first_slope: Array
    rtol: Array
    suspects_kink: Array
    allowance: Array
    """`allowance` is the gradients that `LBFGS` may spend on a valley that shows no sign of a minimum."""


class Verdict(NamedTuple):
    diagnosis: Array
    """`diagnosis` is a `Diagnosis`, which is `NONE` as long as the check goes on."""
    at: Sample
    """`at` is the lowest point so far, for `LBFGS`."""
    fell: Array
    """`fell` is true if the last round has lowered f. Two rounds in a row that do not end the check."""
    was_convex: Array
    decrease: Array
    """`decrease` is the whole run's. The part before the check is estimated from the first slope, without values."""


class _Errors(NamedTuple):
    found: Array
    lengths: Array
    first: Array
    last: Array
    of_value: Array


class Check:
    """This checks one proposal, or in NumPy a batch of them."""

    def __init__(self, evaluate: Evaluator, proposal: Proposal, takes_steps: bool) -> None:
        self.evaluate = evaluate
        self.xp = evaluate.xp
        self.proposal = proposal
        self.eps = proposal.eps
        self.takes_steps = takes_steps

    def begin(self) -> Verdict:
        xp, proposal = self.xp, self.proposal
        x = proposal.x
        zero, none = xp.zeros_like(x[0]), xp.zeros_like(x[0], np.int32)
        blank = Sample(x, zero, xp.zeros_like(x), x != x)
        _, at = self.evaluate.repeat(lambda state: state[0] == 0, lambda _: (none + 1, self.evaluate(x)), (none, blank))
        decrease = proposal.first_slope * self.evaluate.norm(proposal.travel) / 2
        return Verdict(none, at, zero == 0, zero > 0, decrease)

    def is_open(self, verdict: Verdict) -> Array:
        return verdict.diagnosis == 0

    def round(self, verdict: Verdict) -> Verdict:
        xp, evaluate, eps = self.xp, self.evaluate, self.eps
        at = verdict.at
        region = self._region(at)
        scaled = equilibrate(evaluate, at, region)
        # Some methods approach a bound for ever. Such a coordinate's step is the one that takes it there.
        to_bound = xp.where(at.gradient > 0, region.lo, region.hi) - at.x
        lands = at.free & (abs(at.gradient) * scaled.scales**2 > 2 * abs(to_bound))
        small = self._is_small(at._replace(free=at.free & ~lands), region, scaled.scales)
        wanted = small | self.takes_steps
        at = at._replace(free=at.free & ~lands & wanted)

        errors, value_error = self._rounding_errors(at, region, scaled)
        newton = ConjugateGradients(evaluate, at, errors, region, scaled, self.takes_steps).solve()
        newton = newton._replace(step=xp.where(lands, to_bound, newton.step))
        short = self._is_short(at, region, scaled.scales, newton.step) & ~newton.sloping
        # Beside a curve of minima the curvature is positive too, but only in proportion to the distance from it.
        distance, size = (evaluate.norm(a / scaled.scales) for a in (newton.step, abs(at.x) + region.travel))
        doubtful = self.takes_steps & (distance * newton.largest * 10 > size * newton.least)
        searches = wanted & (~short | doubtful)
        lowest, decrease, fell, *_ = search(
            evaluate, at, errors, value_error, region, newton, searches, self.takes_steps
        )

        lost_in_f = AT_FLOOR * eps.min(0) * abs(at.value)
        stationary = short | (newton.decrement <= xp.maximum(lost_in_f, AT_FLOOR**2 * newton.rounding))
        convex = ~newton.flat & ~newton.saddle & ~scaled.idle.any(0)
        limited = eps.max(0) * newton.largest > LIMITED * newton.least
        whole = verdict.decrease + decrease
        # A step that promised next to nothing, at the scale of this run, lay along a nearly flat valley.
        negligible = newton.decrement <= SLOW_DECREASE * whole
        no_minimum = (~convex | limited) & self._has_no_minimum(lowest, region, errors, stationary | negligible)
        diagnoses = [  # Later rows win.
            (convex, Diagnosis.MINIMUM),
            (convex & limited, Diagnosis.LIMITED_BY_DTYPE),
            (~convex, Diagnosis.FLAT),
            (~stationary, Diagnosis.NO_DESCENT),
        ]
        if self.takes_steps:
            allowed = (
                verdict.was_convex | convex | (evaluate.calls < xp.maximum(self.proposal.allowance, MIN_ALLOWANCE))
            )
            fell &= allowed | (decrease > SLOW_DECREASE * whole)
            diagnoses += [
                (~stationary & negligible, Diagnosis.FLAT),
                (no_minimum, Diagnosis.NO_MINIMUM),
                # In 16 bits any valley looks flat.
                (newton.flat & (eps.min(0) > 1e-6), Diagnosis.ROUGH),
                (self.proposal.suspects_kink & ~small, Diagnosis.NOT_STATIONARY),
                (fell | (verdict.fell & ~stationary) | evaluate.is_spent, Diagnosis.NONE),
            ]
        else:
            diagnoses += [
                (no_minimum, Diagnosis.NO_DESCENT),
                (fell, Diagnosis.LOWER_POINT),
                (~small, Diagnosis.NOT_STATIONARY),
            ]
        diagnosis = verdict.diagnosis
        for applies, name in diagnoses:
            diagnosis = xp.where(applies, np.int32(name), diagnosis)
        return Verdict(
            diagnosis,
            lowest._replace(free=xp.where(lands, True, lowest.free)),
            fell,
            verdict.was_convex | convex,
            whole,
        )

    def _is_small(self, at: Sample, region: Region, scales: Array) -> Array:
        """Tells whether the gradient is small beside the first, or lost in the last digits. At a kink it is neither."""
        xp, norm, rtol = self.xp, self.evaluate.norm, self.proposal.rtol
        gradient, size = xp.where(at.free, at.gradient, 0), abs(at.x)
        digits = xp.maximum(xp.minimum(ROUNDING * self.eps, 0.01) * size, rtol * xp.minimum(size, region.travel))
        floor = norm(xp.where(at.free, digits / scales, 0)) + xp.sqrt(self.eps.min(0) * abs(at.value))
        return (norm(gradient) <= 2 * NEARLY * rtol * self.proposal.first_slope) | (norm(gradient * scales) <= floor)

    def _region(self, at: Sample) -> Region:
        xp, proposal = self.xp, self.proposal
        side = xp.where(proposal.penalised, xp.where(at.x != 0, at.x, -at.gradient), 0)
        lo = xp.where(side > 0, xp.maximum(proposal.lo, 0), proposal.lo)
        hi = xp.where(side < 0, xp.minimum(proposal.hi, 0), proposal.hi)
        return Region(lo, hi, proposal.travel + abs(at.x - proposal.x), self.eps)

    def _rounding_errors(self, at: Sample, region: Region, found: Scales) -> tuple[list[Array], Array]:
        """Returns the changes of the gradient and the value at two of the nearest points that f can tell from x."""
        xp = self.xp
        lengths = xp.where(at.free & ~found.idle, xp.where(at.x != 0, self.eps * abs(at.x), found.probes / 1000), 0)

        def measure(state: _Errors) -> _Errors:
            move = inwards(xp, state.lengths * xp.sign(self.evaluate.random(at.x, state.found + 1000)), at.x, region)
            there = self.evaluate(at.x + move)
            change, of_value = (
                xp.nan_to_num(a, posinf=0, neginf=0) for a in (there.gradient - at.gradient, there.value - at.value)
            )
            change = xp.where(at.free, change, 0)
            # f may add x to far larger numbers, and then has fewer digits of it.
            longer = xp.where(lengths > 0, xp.maximum(10 * state.lengths, found.probes / 1e4), 0)
            unseen = (change == 0).all(0) & (longer < found.probes).all(0) & (longer > 0).any(0)
            seen = _Errors(
                state.found + 1, state.lengths, state.last, change, xp.maximum(state.of_value, abs(of_value))
            )
            return self.evaluate.where(unseen, state._replace(lengths=longer), seen)

        zero = xp.zeros_like(at.value)
        first = _Errors(zero.astype(np.int32), lengths, xp.zeros_like(at.x), xp.zeros_like(at.x), zero)
        errors = self.evaluate.repeat(lambda state: (state.found < 2) & at.free.any(0), measure, first)
        return [errors.first, errors.last], errors.of_value

    def _is_short(self, at: Sample, region: Region, scales: Array, step: Array) -> Array:
        xp = self.xp
        size, length = abs(at.x), abs(step)
        sizes = xp.where((region.travel > 0).any(0), xp.minimum(size, region.travel), size)
        # Among many coordinates some are small by chance. They are held to the size of a typical one.
        sizes = xp.maximum(sizes, typical(xp, sizes / scales, at.free) * scales)
        short = length <= xp.maximum(SHORT_STEP * sizes, self.eps * size)
        vanished = (size <= VANISHED * region.travel) & (abs(at.x + step) <= 1e-2 * size)
        return (short | vanished).all(0)

    def _has_no_minimum(self, at: Sample, region: Region, errors: list[Array], stationary: Array) -> Array:
        """Tells whether f has a slope that nothing ends, or lies in a trough as narrow as the last digit of x."""
        xp, norm, first = self.xp, self.evaluate.norm, self.proposal.first_slope
        slope, *noise = (norm(xp.where(at.free, a, 0)) for a in (at.gradient, *errors))
        spike = ~(xp.maximum(slope, xp.maximum(*noise)) <= SPIKE * first) & (norm(region.travel) > norm(at.x) / 10)
        return (first > 0) & (spike | (~stationary & (slope > STEEP * first)))
