"""The termination test at the end of a segment. It is the one place where a run's steps are kept and recorded."""

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.early_stopping import Best
from badag_jax._src.jax_tools.batching import any_run, choose
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.base import Loop
from badag_jax._src.loop.draws import Draws, Redrawing
from badag_jax._src.loop.log import Entries
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run
from badag_jax._src.problems.model import Model
from badag_jax._src.status import Phase, Progress, Status
from badag_jax._src.stopping import verdict
from badag_jax._src.stopping.baseline import Baseline, after_test, to_store
from badag_jax._src.stopping.optimality import active_set
from badag_jax._src.training import Training
from badag_jax._src.utils.numerics import default_float
from badag_jax._src.utils.pytrees import Parts


def examine(loop: Loop, run: Run, segment: Segment) -> tuple[Run, Baseline, Progress]:
    """Makes the first half of a test, which is what one gradient shows."""
    run, progress = loop.measure(run, segment)

    def updated() -> Baseline:
        active = run.baseline.peaks and active_set(loop.layout, loop.settings, progress.answer, progress.gradient or [])
        return after_test(run.baseline, progress, active or None, loop.setup.rtol)

    if run.baseline.peaks:
        # The active set takes several passes over x, and a pause has no gradient to find it from.
        measured = segment.tested & ~jnp.isnan(progress.slope)
        baseline = loop.layout.form.unless_idle(measured, updated, lambda: run.baseline, like=run)
    else:
        baseline = updated()
    if baseline.travel is not None:
        baseline = baseline._replace(travel=jax.tree.map(jnp.add, baseline.travel, loop.moves(run, progress.answer)))
        progress = progress._replace(at_rest=progress.at_rest | loop.is_at_rest(run, segment, progress))
    return run, baseline, progress


def termination_test(loop: Loop, run: Run, segment: Segment, draws: Draws | None = None) -> tuple[Run, jax.Array]:
    """Tests a run that is `segment.tested`, and also returns whether the segment's steps were kept.

    For a host oracle, the host has made the `draws`.
    """
    run, baseline, progress = examine(loop, run, segment)
    if loop.model.may_be_random and not progress.estimated:
        redrawing = Redrawing(loop, segment, baseline, progress)
        progress = redrawing.conclusion(draws or redrawing.from_the_model())
    ahead, now = run.ahead, segment.stop

    def judge() -> tuple[jax.Array, jax.Array]:
        finite = loop.is_finite(ahead) & (run.status != Phase.ROLLED_BACK)
        status = verdict.status(progress._replace(finite=finite), loop.settings.tolerances, baseline, segment.limits)
        # A run that is no longer finite goes back to its last test, and is evaluated there once more.
        status = jnp.where((status == Status.NOT_FINITE) & (now > run.steps), np.int32(Phase.ROLLED_BACK), status)
        return jnp.where(segment.tested, status, run.status), segment.tested & (status != Phase.ROLLED_BACK)

    # In a sweep, XLA would copy the verdict into the kernel of each array that is kept, but not across a branch.
    status, kept = loop.layout.form.unless_idle(segment.tested, judge, lambda: (run.status, segment.tested), like=run)
    proposed = status == Phase.PROPOSED
    if run.log is not None or run.best is not None:
        on_schedule = now % loop.settings.check_every == 0
        ends = segment.last | ((status >= 0) & ~proposed)
        logged = kept & (on_schedule | (run.status == Phase.STARTING) | ends)
        metrics = _metrics_if(logged, loop.model.during(ahead.training), progress.answer)
        entry = Entries(now, progress.optimality, loop.logged_value(ahead, progress), metrics)
        run = run._replace(log=run.log and run.log.append(logged, entry))
        if run.best is not None:
            counts = logged & ((run.best.seen < 0) | ((on_schedule | ends) & (status != Status.NOT_FINITE)))
            best = _after_entry(run.best, counts, entry, loop.layout.unpack(progress.answer), ahead.training)
            waited = kept & segment.due & best.has_lost_patience(now, loop.settings.check_every)
            may_stop = (status == Phase.RUNNING) | (status == Status.MAX_STEPS)
            run, status = run._replace(best=best), jnp.where(waited & may_stop, np.int32(Status.EARLY_STOPPED), status)
    if baseline.travel is not None:
        baseline = baseline._replace(proposed_at=jnp.where(proposed, now, baseline.proposed_at))
    first = to_store(baseline, progress.slope, loop.setup.rtol, proposed | (status == Status.CONVERGED))
    first_value = jnp.where(jnp.isnan(run.first_value), progress.value, run.first_value)
    state = ahead._replace(steps=now, first_optimality=first)
    after = Run(state, status, progress.optimality, progress.value, first_value, baseline)
    before = run.tested()._replace(status=status, best=None)
    return choose(kept, after, before).with_steps_of(run)._replace(best=run.best), kept


def _after_entry(best: Best, counts: jax.Array, entry: Entries, x: Parts, training: Training | None) -> Best:
    counts &= entry.step > best.seen
    model_state = [] if training is None else jax.tree.leaves(training.model_state)
    found = best._replace(**entry._asdict(), x=x, model_state=model_state)
    found = jax.tree.map(lambda new, old: new.astype(old.dtype), found, best)
    kept = choose(counts & best.is_beaten_by(found), found, best)
    return kept._replace(seen=jnp.where(counts, entry.step, best.seen))


def _metrics_if(wanted: jax.Array, model: Model, x: Parts) -> dict[str, jax.Array]:
    """A metric may cost many steps, so a segment that ends without an entry does not pay for it."""
    if model.metric is None:
        return {}
    unused = dict.fromkeys(model.metric_names, jnp.zeros((), default_float()))
    return manual.cond(any_run(wanted), lambda: model.metrics_at(model.layout.unpack(x)), lambda: unused, like=x)
