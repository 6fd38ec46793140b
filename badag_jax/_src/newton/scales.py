"""Gives every coordinate a scale by equilibrating the Hessian H, so that nothing in the check depends on units.

A coordinate's own size is no scale: it may be zero, or small beside one that it is coupled to. With D the scales, the
rows of DHD have a norm of about 1. So x / D and D g are both in the units of √f, and can be compared.
"""

from typing import Any, NamedTuple

import numpy as np

from badag_jax._src.newton.evaluator import Array, Evaluator, Sample

MOST_PASSES = 8
MOST_GROWTH = 100
BALANCED = 10
"""The passes end when none would change a probe by more than this factor."""
WILD = 100
"""A pass has left the region where f is quadratic if it changes a slope by this many times what was expected."""
OVER_GRADIENT = 30
"""At the rounding floor the gradient is all error, so a probe should change it by this many times its size."""


class Region(NamedTuple):
    """A region says where the check of a point may go, and what it knows of the way there."""

    lo: Array
    hi: Array
    """`lo` and `hi` are the bounds. Those of a penalised coordinate also keep it on its side of zero."""
    travel: Array
    """`travel` is the length of each coordinate's path in this call."""
    eps: Array
    """`eps` is the precision of each coordinate's dtype."""


class Scales(NamedTuple):
    scales: Array
    probes: Array
    """`probes` says how far to move each coordinate for a difference: well above rounding, and no further."""
    amplitude: Array
    """`amplitude` is a probe over its scale, which is the root of what it changes in f."""
    shortest: Array
    """`shortest` is the least amplitude that stands out from the rounding of x."""
    idle: Array
    """A coordinate is `idle` if its slope has stayed exactly zero."""


def typical(xp: Any, sizes: Array, free: Array) -> Array:
    """Returns the lower quartile of the free coordinates' `sizes`, which neither a few large ones nor zeros decide."""
    place = xp.maximum(free.sum(0) - 1, 0) // 4
    return xp.where(
        free.any(0), xp.take_along_axis(xp.sort(xp.where(free, sizes, np.inf), axis=0), place[None], 0)[0], 0
    )


def inwards(xp: Any, move: Array, x: Array, region: Region) -> Array:
    """Turns each entry of `move` that a bound would cut short to the side with more room."""
    length = abs(move)
    ahead, behind = region.hi - x, x - region.lo
    return xp.where(xp.minimum(ahead, behind) >= length, move, xp.where(ahead > behind, length, -length))


class _State(NamedTuple):
    passes: Array
    going: Array
    limit: Array
    """A probe may outgrow its coordinate's size until a pass is wild."""
    least: Array
    """A shorter probe would be lost in the rounding of x, or within f."""
    found: Scales


def equilibrate(evaluate: Evaluator, at: Sample, region: Region) -> Scales:
    """Finds the scales by Ruiz's iteration, which starts from the sizes of the coordinates."""
    xp, x, eps = evaluate.xp, at.x, region.eps
    sizes = abs(x) + region.travel
    tenth = xp.where(sizes > 0, sizes, 1) / 10
    to_bound = xp.where(at.gradient > 0, x - region.lo, region.hi - x)

    def one_pass(state: _State) -> _State:
        old = state.found
        probes = old.probes
        rows = _row_sizes(evaluate, at, region, probes)
        responds = rows > 0
        scales = xp.sqrt(probes) / xp.sqrt(rows)
        least = xp.where(responds.any(0), state.least, xp.maximum(state.least, xp.minimum(MOST_GROWTH * probes, tenth)))

        def largest(lengths: Array) -> Array:
            return xp.where(responds, lengths / scales, 0).max(0)

        # A coordinate's rounding is in proportion to its size, and that of residuals to the root of f.
        shortest, longest = (
            largest(lengths) + eps.min(0) ** power * xp.sqrt(abs(at.value))
            for power, lengths in ((2 / 3, least), (1 / 3, eps ** (1 / 3) * sizes))
        )
        amplitude = xp.clip(
            OVER_GRADIENT * largest(xp.minimum(abs(at.gradient) * scales**2, to_bound)), shortest, longest
        )
        # At the origin nothing has a size, and a linear f has no scale at all.
        for other in (largest(probes), xp.sqrt(abs(at.gradient * probes).max(0)), 1):
            amplitude = xp.where(amplitude > 0, amplitude, other)

        idle = at.free & ~responds & (at.gradient == 0)
        wild = ~xp.isfinite(rows).all(0) | ((state.passes > 0) & ((rows * old.scales).max(0) > WILD * old.amplitude))
        outgrown = (probes > tenth).any(0)
        limit = xp.where(wild & outgrown, xp.minimum(state.limit, tenth), state.limit)
        wanted = xp.clip(amplitude * scales, xp.maximum(least, probes / MOST_GROWTH**2), MOST_GROWTH * probes)
        wanted = xp.minimum(wanted, xp.where(idle, xp.minimum(tenth, limit), limit))
        found = Scales(xp.where(responds, scales, wanted / amplitude), wanted, amplitude, shortest, idle)
        useless = ~xp.isfinite(rows).all(0) | (wild & outgrown)
        found = evaluate.where(
            useless, old._replace(probes=xp.where(outgrown, xp.minimum(probes, limit), probes / 30)), found
        )
        unbalanced = at.free & ((wanted > BALANCED * probes) | (BALANCED * wanted < probes))
        return _State(state.passes + 1, useless | unbalanced.any(0), limit, least, found)

    room = xp.maximum(region.hi - x, x - region.lo)
    # Far from the origin, float64 has digits to spare, and the way that x has come is the better measure.
    least = xp.maximum(
        eps ** (2 / 3) * xp.minimum(abs(x), region.travel), xp.minimum(eps ** (2 / 3), 1000 * eps) * abs(x)
    )
    probes = least + eps ** (2 / 3) * xp.where(sizes > 0, 1e-3 * region.travel, 1)
    probes = xp.where(at.free, xp.minimum(probes, room), probes)
    one = xp.ones_like(at.value)
    first = _State(
        xp.zeros_like(one, np.int32),
        at.free.any(0),
        xp.where(at.free, room, np.inf),
        least,
        Scales(probes, probes, one, one, x != x),
    )
    return evaluate.repeat(lambda state: state.going & (state.passes < MOST_PASSES), one_pass, first).found


def _row_sizes(evaluate: Evaluator, at: Sample, region: Region, probes: Array) -> Array:
    """Returns the mean change of each slope under two patterns of signs, which differ in every other coordinate."""
    xp = evaluate.xp
    signs = xp.sign(evaluate.random(at.x, 0))
    odd = evaluate.places(len(at.x), at.value) % 2 == 1

    def add_change(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, rows = state
        move = inwards(xp, xp.where(odd & (count == 1), -signs, signs) * probes, at.x, region)
        there = evaluate(at.x + xp.where(at.free, move, 0))
        change = xp.where(xp.isnan(there.value), np.nan, there.gradient - at.gradient)
        return count + 1, rows + xp.where(at.free, abs(change), 0) / 2

    first = xp.zeros_like(at.value, np.int32), xp.zeros_like(at.x)
    return evaluate.repeat(lambda state: state[0] < 2, add_change, first)[1]
