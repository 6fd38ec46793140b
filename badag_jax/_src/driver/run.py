"""From a first state to a finished solution: as one traced program, or driven from the host."""

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.driver.call import Call
from badag_jax._src.driver.keeping import keeping_its_best
from badag_jax._src.driver.notes import notes_on
from badag_jax._src.driver.prepare import Prepared
from badag_jax._src.driver.traced import run_traced
from badag_jax._src.driver.training import in_training
from badag_jax._src.host.blame import blame
from badag_jax._src.host.checkpoint import Checkpoint
from badag_jax._src.host.chunks import in_chunks
from badag_jax._src.host.compilation import is_small
from badag_jax._src.host.drive import drive
from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.oracle_loop import call_by_call
from badag_jax._src.host.records import Records
from badag_jax._src.host.stopwatch import Stopwatch
from badag_jax._src.host.table import Table
from badag_jax._src.host.watch import Watch
from badag_jax._src.jax_tools.flags import exact_products, hunting_nans
from badag_jax._src.jax_tools.forms import form_for
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.newton.on_host import with_checks
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.batches import MinibatchModel
from badag_jax._src.problems.host_oracle import HostOracle
from badag_jax._src.problems.source import contents
from badag_jax._src.solution import Solution
from badag_jax._src.stopping.outcome import unmoved_leaves
from badag_jax._src.tracing.context import holds_tracers
from badag_jax._src.tracing.digest import array_digest


def run(call: Call, prepared: Prepared, start: Run) -> Solution:
    model = prepared.model
    if isinstance(model, MinibatchModel):
        start = start._replace(state=in_training(start.state, model.evaluate, start.answer is not None))
    start = keeping_its_best(start, call.early_stopping, model)
    with exact_products(not isinstance(model, MinibatchModel)):
        if call.traced or holds_tracers((start, prepared.objective, prepared.metric, call.max_steps)):
            solution = run_traced(call, prepared, start)
            return solution._replace(state=solution.state._with_numbers(prepared.given))
        return _from_the_host(call, prepared, start)


def _from_the_host(call: Call, prepared: Prepared, start: Run) -> Solution:
    model = in_form(prepared.model, form_for((start, prepared.model), call.mesh))
    oracle = prepared.objective if isinstance(prepared.objective, HostOracle) else None
    limit = np.minimum(to_host(start.steps).astype(np.int64) + call.max_steps, inputs.MAX_STEPS).astype(np.int32)
    records = Records(to_host(start), model.metric_names) if call.history else None
    fast_compile = not limit.ndim and is_small(model, start.state.settings.method)
    kernel = Kernel(model, limit.ndim > 0, call.mesh, None if records is None else records.room, fast_compile)
    stopwatch = Stopwatch(to_host(start.steps), call.history)

    def solution_of(run: Run) -> Solution:
        notes = notes_on(run, call, prepared, stopwatch.per_step(to_host(run.steps)))
        solution = run.solution() if records is None else records.recorded().attached_to(run.solution())
        return solution._replace(state=solution.state._with_numbers(prepared.given), _notes=notes)

    file = None
    if call.checkpoint is not None:
        writes = not kernel.distributed or jax.process_index() == 0
        data = contents(call.problem, call.args)
        start = start._replace(state=start.state._with_numbers(prepared.given))
        file = Checkpoint(
            call.checkpoint, data, model, prepared.objective, start, records, stopwatch, solution_of, writes
        )
        start = file.open(start, limit, call.factory)
    # The loop reuses the buffers of a single run.
    settings = start.state.settings
    may_freeze = isinstance(settings.method, Optax) and np.any(to_host((settings.tol, settings.rtol)))
    unmoved = (to_host(start.steps), jax.tree.map(array_digest, start.state.x)) if may_freeze else None
    runs = Table(start, limit)
    cohorts = np.zeros(limit.shape, int) if file is None else file.cohorts
    save = None if file is None else file.save
    with Watch(call.deadline, int(call.max_steps), call.progress, save, kernel.distributed, stopwatch) as watch:
        if oracle is None:
            watch.allow_for(start.state if not limit.ndim else ())
            batches = in_chunks(kernel, runs, cohorts, call.batch_size, records)
        else:
            batches = call_by_call(oracle, model, runs, records)
        drive(with_checks(batches, model, oracle, runs, call.batch_size), runs, watch)
        if watch.showing:
            watch.show(*runs.standing())
        watch.save(runs.whole)
    end = runs.whole()
    solution = solution_of(end)
    notes = solution._notes
    if unmoved is not None:
        notes = notes._replace(unmoved=unmoved_leaves(*unmoved, end.state, end.status))
    solution = jax.device_put(solution) if limit.ndim or records is not None else solution
    solution = solution._replace(state=solution.state._with_numbers(prepared.given), _notes=notes)
    watch.raise_if_stopped(solution)
    if hunting_nans() and oracle is None:
        blame(call.problem, call.args, model, solution, limit)
    return solution
