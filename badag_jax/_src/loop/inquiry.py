"""The further gradients that a test takes before it lets a run end.

If no tolerance was given, the probes of `stopping/floor.py` come first, and then the trials of `stopping/valley.py`.
Last, a random gradient is drawn again and again, since one draw can be small by chance. Like a method, an inquiry asks
for one gradient at a time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.jax_tools.randomness import child, wrap
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop, check_key
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.full_gradient import eps_of, to_variables, to_vector
from badag_jax._src.status import Phase, Progress, Stall
from badag_jax._src.stopping import verdict
from badag_jax._src.stopping.baseline import Baseline
from badag_jax._src.stopping.floor import LAST, THERE, Floor, FloorTest
from badag_jax._src.stopping.optimality import optimality_at, steepest_descent
from badag_jax._src.stopping.valley import TRIALS, Valley, ValleyTest
from badag_jax._src.utils.numerics import norm, pick, widened
from badag_jax._src.utils.pytrees import Parts

FIRST_TRIAL = LAST + 1
FIRST_DRAW = FIRST_TRIAL + TRIALS
DRAWS = 200
"""If one sample in 300 has a gradient, batches of 8 miss it this often only once in 200 tests."""
WORKING_ARRAYS = 16
"""About how many arrays of the size of x the probes and the trials need."""
NOISY = 0.1
"""Two draws disagree if they differ by this share of the gradient."""


class Evidence(NamedTuple):
    going: jax.Array
    turn: jax.Array
    """That of the next gradient: a probe, a trial or a draw."""
    floor: Floor | None
    valley: Valley | None
    largest: tuple[jax.Array, jax.Array]
    """The optimality and the slope, over all draws."""
    noisy: jax.Array


class Inquiry:
    """Into one test of one run. `baseline` already includes that test."""

    def __init__(self, loop: Loop, run: Run, segment: Segment, progress: Progress, baseline: Baseline) -> None:
        self._loop = loop
        self._run = run
        self._segment = segment
        self._progress = progress
        self._baseline = baseline
        self._draws = loop.model.may_be_random and not progress.estimated
        self._floor = None
        if baseline.reach is not None:
            assert progress.gradient is not None
            self._floor = FloorTest(
                x=(x := self._vector(progress.answer)),
                descent=self._descent(progress.answer, progress.gradient),
                idle=self._vector(progress.gradient) == 0,
                value=progress.value.astype(x.dtype),
                eps=eps_of(self._leaves),
                reach=baseline.reach,
                step=segment.stop,
            )

    @property
    def is_empty(self) -> bool:
        return self._floor is None and not self._draws

    def answered_by_the_model(self) -> Evidence:
        def ask(evidence: Evidence) -> Evidence:
            return self.after(evidence, *self._loop.model.refresh(*self.query(evidence))[1:])

        first = self.begin()
        first = manual.varying(first, manual.varying_axes(self._progress.answer, first))
        return first if self.is_empty else manual.while_loop(lambda evidence: evidence.going, ask, first)

    def begin(self) -> Evidence:
        progress = self._progress
        # Few runs start at their answer, and those get there again.
        spared = self._loop.model.costly & (self._segment.stop == 0)
        turn = jnp.where(self._is_worth_probing() & ~spared, np.int32(THERE), np.int32(FIRST_DRAW))
        floor = None if self._floor is None else self._floor.begin()
        # A penalty's prox would bend the trials.
        by_values = self._loop.model.has_values and self._loop.settings.penalty is None
        valley = self._valley(floor).begin() if floor is not None and by_values else None
        largest = progress.optimality, progress.slope
        return self._with_going(Evidence(jnp.array(True), turn, floor, valley, largest, jnp.zeros((), bool)))

    def _is_worth_probing(self) -> Any:
        """A method that knows when x has settled is also checked at its start, and where it would stop."""
        progress = self._progress
        tolerances = self._loop.settings.tolerances
        near = self._loop.may_be_at_floor(self._run, self._segment, progress.answer, progress.slope)
        if self._floor is None or not self._loop.settings.method.settles:
            return near
        stops = verdict.status(progress, tolerances, self._baseline, verdict.Limits(self._segment.due)) >= 0
        return near | (self._segment.checked & tolerances.automatic & (stops | (self._run.status == Phase.STARTING)))

    def query(self, evidence: Evidence) -> tuple[Parts, jax.Array]:
        """A probe shares the key of the test, so that it sees the same sample."""
        key = jax.random.key_data(check_key(self._loop.settings, self._segment.stop))
        key = jnp.where(evidence.turn < FIRST_DRAW, key, child(key, evidence.turn)) if self._draws else key
        return self._point(evidence), wrap(key)

    def after(self, evidence: Evidence, value: Any, gradient: Parts) -> Evidence:
        """Given the evaluation that `query` asked for."""
        after = self._after_draw(evidence, gradient) if self._draws else None
        if self._floor is not None:
            descent = self._descent(self._point(evidence), gradient)
            near = self._after_probe(evidence, descent)
            if evidence.valley is not None:
                near = pick(evidence.turn < FIRST_TRIAL, near, self._after_trial(evidence, value, descent))
            after = near if after is None else pick(evidence.turn < FIRST_DRAW, near, after)
        assert after is not None
        return self._with_going(after)

    def conclusion(self, evidence: Evidence) -> Progress:
        progress = self._progress
        if (floor := evidence.floor) is not None:
            sound = ~evidence.valley.falls if evidence.valley is not None else True
            probed = verdict.after_probes(progress, floor.resolved & sound, floor.reached & sound & ~evidence.noisy)
            settled, stall = pick(self._loop.settings.tolerances.automatic, probed, (progress.settled, progress.stall))
            progress = progress._replace(settled=settled, stall=stall, flat=floor.flat)
        if self._draws:
            # What one draw has shown of rounding does not hold for the next.
            stall = pick(evidence.noisy & (progress.stall == Stall.FLOOR), Stall.NOISE, progress.stall)
            progress = progress._replace(optimality=evidence.largest[0], slope=evidence.largest[1], stall=stall)
        return progress

    def _with_going(self, evidence: Evidence) -> Evidence:
        going: Any = evidence.turn < FIRST_DRAW
        if self._draws:
            limits = verdict.Limits(self._segment.due)
            ends = verdict.converged(self.conclusion(evidence), self._loop.settings.tolerances, self._baseline, limits)
            going |= self._segment.checked & ends & (evidence.turn < FIRST_DRAW + DRAWS)
        return evidence._replace(going=going)

    def _after_probe(self, evidence: Evidence, descent: jax.Array) -> Evidence:
        assert self._floor is not None and evidence.floor is not None
        floor = self._floor.after(evidence.floor, evidence.turn, descent)
        met = verdict.meets_rtol(self._progress, self._loop.settings.tolerances, self._baseline.first)
        hopeless = (evidence.turn == THERE) & ~met & self._floor.is_far(floor)
        # Only the value of f can still excuse such a gradient.
        skip_to = np.int32(LAST if self._loop.model.has_values else FIRST_DRAW)
        turn = jnp.where(hopeless, skip_to, evidence.turn + 1)
        on_trial = (evidence.valley is not None) & floor.resolved & (met | floor.reached)
        turn = jnp.where((turn == FIRST_TRIAL) & ~on_trial, np.int32(FIRST_DRAW), turn)
        return evidence._replace(floor=floor, valley=evidence.valley and self._valley(floor).begin(), turn=turn)

    def _after_trial(self, evidence: Evidence, value: jax.Array, descent: jax.Array) -> Evidence:
        assert evidence.floor is not None and evidence.valley is not None
        valley = self._valley(evidence.floor).after(evidence.valley, value.astype(descent.dtype), descent)
        return evidence._replace(valley=valley, turn=jnp.where(valley.falls, np.int32(FIRST_DRAW), evidence.turn + 1))

    def _valley(self, floor: Floor) -> ValleyTest:
        at = self._floor
        assert at is not None
        return ValleyTest(at.x, at.descent, at.value, jnp.where(at.is_free, floor.response, 0), at.eps)

    def _after_draw(self, evidence: Evidence, gradient: Parts) -> Evidence:
        loop = self._loop
        x = self._progress.answer
        own = widened(self._progress.gradient or [], x)
        difference = norm([a - b for a, b in zip(widened(gradient, x), own, strict=True)])
        found = optimality_at(loop.layout, loop.settings, x, gradient)
        repeats = (difference == 0) & (norm(own) > 0) & ~evidence.noisy & (not loop.model.is_random)
        return evidence._replace(
            turn=jnp.where(repeats, np.int32(FIRST_DRAW + DRAWS), evidence.turn + 1),
            largest=jax.tree.map(jnp.fmax, evidence.largest, found),
            noisy=evidence.noisy | (difference > NOISY * norm(own)),
        )

    def _point(self, evidence: Evidence) -> Parts:
        answer = self._progress.answer
        if self._floor is None or evidence.floor is None:
            return answer
        vector = self._floor.point(evidence.floor, evidence.turn)
        if evidence.valley is not None:
            vector = pick(evidence.turn < FIRST_TRIAL, vector, self._valley(evidence.floor).point(evidence.valley))
        probe = self._loop.layout.pack(to_variables(vector, self._leaves, self._loop.settings.box))
        return pick(evidence.turn < FIRST_DRAW, probe, answer)

    @property
    def _leaves(self) -> Parts:
        return self._loop.layout.unpack(self._progress.answer)

    def _vector(self, parts: Parts) -> jax.Array:
        return to_vector(self._loop.layout.unpack(parts), self._leaves)

    def _descent(self, x: Parts, gradient: Parts) -> jax.Array:
        return self._vector(steepest_descent(self._loop.layout, self._loop.settings, x, gradient))
