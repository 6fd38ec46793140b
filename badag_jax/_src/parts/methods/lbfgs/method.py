"""One step is one gradient. The modules beside this one hold the rules, each with its reason."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src.basics.forms import Form
from badag_jax._src.basics.inputs import as_count
from badag_jax._src.basics.numerics import finest_eps, pick, wide
from badag_jax._src.basics.pytrees import Parts
from badag_jax._src.parts.methods.base import Block, Call, Evidence, Memory, Method, Move, Reading
from badag_jax._src.parts.methods.lbfgs.iteration import CALM, Secant, aim, arrive, begin, judge_trial, trial, turn_back
from badag_jax._src.parts.methods.lbfgs.pairs import Pairs
from badag_jax._src.parts.methods.lbfgs.search import Outcome, Search
from badag_jax._src.parts.methods.lbfgs.stalls import after_echo, after_probes, probe
from badag_jax._src.parts.methods.lbfgs.track import Course, Role, Sample, Track, recalled, stored
from badag_jax._src.parts.methods.vectors import Sides, as_row, by_role, eps_by_coordinate, from_vector, to_vector, when
from badag_jax._src.parts.status import Stall


class LBFGS(Method):
    """Limited-memory BFGS with bounds, for exact gradients of a smooth function. It needs no function values.

    Each iteration searches along clip(x - t H g), where H estimates the inverse Hessian on the free coordinates, for a
    point at which the slope has flattened. Values, where f has them, only reject a step that has jumped a hill.

    Args:
        memory: how many steps H is made from. Each takes two arrays like x.

    >>> import badag_jax as bj
    >>> def rosenbrock(x):
    ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> print(bj.solve(rosenbrock, [-1.2, 1.0], method=bj.LBFGS(), bounds=(None, 0.5), rtol=1e-5).x.round(3))
    [0.5  0.25]
    """

    _static = ("memory",)
    steers = whole = brief = True

    def __init__(self, memory: int = 10) -> None:
        self.memory = int(as_count(memory, "memory", least=1))

    def step(self, block: Block, memory: Memory) -> Move:
        track, pairs = recalled(memory.shared)
        x, gradient = to_vector(block.x, block.x), to_vector(block.grad, block.x)
        value, rtol = jnp.asarray(block.value, x.dtype), block.rtol.astype(x.dtype)
        precision = finest_eps(block.everything), eps_by_coordinate(block.everything)
        sample = Sample(x, gradient, value, Sides(block.box, block.x), *precision, rtol)
        form, role = block.view.form, track.course.role
        secant, there = Secant(track, sample), begin(track, sample)

        # Learn from this gradient.
        outcome = _judged(form, track, sample, secant)
        pairs = pairs.added(*secant.pair(), track.course.pairs, outcome.accepted & (secant.curvature > 0))
        outcomes = {
            Role.START: there,
            Role.TRIAL: pick(outcome.accepted, arrive(track, there, sample, secant), turn_back(track, outcome)),
            Role.ECHO: after_echo(track, secant.bend),
            **after_probes(track, sample),
        }
        shared = stored(by_role(role, outcomes, track), pairs)

        # Choose where to take the next.
        aiming = recalled(shared)[0].course.role == Role.AIM
        shared = when(form, aiming, lambda shared: stored(aim(*recalled(shared), sample), pairs), shared)
        track, _ = recalled(shared)
        role = track.course.role
        probes = dict.fromkeys((Role.PROBE, Role.WIDE_PROBE, Role.TWIN_PROBE), probe(track, sample))
        x = by_role(role, {Role.TRIAL: trial(track, sample), **probes}, track.base)
        return Move(from_vector(x, block.x), Memory({}, {}, shared))

    def arranged(self, call: Call) -> tuple[Method, Any, bool]:
        call.refuse(self, penalty="bj.Accelerated()", blocks="bj.Accelerated()", average="bj.Stochastic()")
        return self, 1, False

    def init(self, x: Parts, count: int) -> Memory:
        base = to_vector(x, x)
        zeros, ones, rows = jnp.zeros_like(base), jnp.ones_like(base), jnp.zeros((self.memory, len(base)), base.dtype)
        track = Track(Course(*[0.0] * len(Course._fields)), Search(0.0, 0.0), base, zeros, zeros, base, ones)
        return Memory({}, {}, stored(track, Pairs(rows, rows, ones)))

    def with_units(self, memory: Memory, units: Parts) -> Memory:
        unit = to_vector(units, units).astype(memory.shared["unit"].dtype)
        return memory._replace(shared=memory.shared | {"unit": unit, "diagonal": 1 / unit**2})

    def answer(self, x: Parts, memory: Memory) -> Parts:
        return from_vector(memory.shared["base"], x)

    def reading(self, x: Parts, memory: Memory) -> Reading:
        track, _ = recalled(memory.shared)
        gradient = from_vector(track.gradient, [a.astype(wide(a.dtype)) for a in x])
        return Reading(track.course.value, gradient, ready=track.course.role != Role.START, exact=True)

    def revised(self, x: Parts, memory: Memory, value: jax.Array, gradient: Parts) -> tuple[Parts, Memory]:
        track, pairs = recalled(memory.shared)
        change = jnp.abs(to_vector(gradient, x) - track.gradient)
        same = jnp.max(change) <= 1e-3 * jnp.max(jnp.abs(track.gradient))
        anew = track._replace(course=Course(*[0.0] * len(Course._fields)))
        track = pick(same, track.now(value=jnp.nan_to_num(value)), anew)
        return pick(same, x, self.answer(x, memory)), Memory({}, {}, stored(track, pairs))

    def settled(self, memory: Memory, rtol: jax.Array) -> jax.Array:
        return Course(*memory.shared["course"]).calm >= CALM

    def roaming(self, memory: Memory, vanished: jax.Array) -> jax.Array:
        return vanished & (Course(*memory.shared["course"]).calm == 0)

    def stalled(self, memory: Memory) -> jax.Array:
        return Course(*memory.shared["course"]).stall

    def advise(self, run: Evidence) -> Iterator[str]:
        cause = self.stalled(run.memory)
        if cause == Stall.NOISE:
            yield (
                "The gradient is noisy: two calls at one point differ. Use `method=bj.Accelerated()` if the noise "
                "vanishes at the solution, and `method=bj.Stochastic()` if it does not, as with minibatches."
            )
        elif cause == Stall.ROUGH:
            yield (
                "The gradient is no larger than its own error, so x is as near to a minimum as the gradient can tell. "
                f"The cause is rounding within f, or the tolerance of a solver that f calls. Tighten that{run.wider}."
            )
        elif cause == Stall.KINK:
            yield (
                "The gradient jumps here: f has a kink. Pass a term such as |x| as a `penalty` with "
                "`method=bj.Accelerated()`, or smooth it, as the Huber loss does. If f is smooth, its gradient has far "
                f"fewer digits than x: compute it more accurately{run.wider}."
            )


def _judged(form: Form, track: Track, sample: Sample, secant: Secant) -> Outcome:
    """The outcome of the trial. A gradient that was no trial is neither accepted nor failed."""

    def judge(row: jax.Array) -> jax.Array:
        return as_row(jax.tree.leaves(judge_trial(track, sample, secant)), row.dtype)

    blank = jnp.zeros(len(Search._fields) + 2, sample.x.dtype)
    *search, accepted, failed = jnp.unstack(when(form, track.course.role == Role.TRIAL, judge, blank))
    return Outcome(Search(*search), accepted > 0, failed > 0)
