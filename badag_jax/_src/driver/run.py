"""From a first state to a finished solution, in one of three ways: traced, in chunks, or call by call."""

from collections.abc import Callable

import jax
import numpy as np

from badag_jax._src import inputs
from badag_jax._src.driver.call import Call
from badag_jax._src.driver.prepare import Prepared
from badag_jax._src.driver.traced import run_traced
from badag_jax._src.host.blame import blame
from badag_jax._src.host.checkpoint import Checkpoint
from badag_jax._src.host.chunks import run_single
from badag_jax._src.host.compilation import is_small
from badag_jax._src.host.kernel import Kernel, to_host
from badag_jax._src.host.oracle_loop import run_host_oracle
from badag_jax._src.host.records import Records
from badag_jax._src.host.rounds import run_many
from badag_jax._src.host.watch import Watch
from badag_jax._src.jax_tools.flags import hunting_nans
from badag_jax._src.jax_tools.forms import form_for
from badag_jax._src.newton.on_host import check_runs
from badag_jax._src.newton.stage import can_be_checked
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.host_oracle import SuppliedModel, is_host_oracle
from badag_jax._src.problems.model import Model
from badag_jax._src.problems.source import Source, contents
from badag_jax._src.solution import Solution
from badag_jax._src.stopping.baseline import with_reach
from badag_jax._src.tracing.context import holds_tracers


def run(call: Call, prepared: Prepared, start: Solution) -> Solution:
    if prepared.floor:
        baseline = with_reach(start._transient.baseline, start.state.x)
        start = start._replace(_transient=start._transient._replace(baseline=baseline))
    if call.traced or holds_tracers((start, prepared.objective, prepared.metric, call.max_steps)):
        return run_traced(call, prepared, start)._with_numbers(prepared.given)
    start = start._with_numbers(prepared.given)
    if is_host_oracle(call.problem):
        return run_call_by_call(call, prepared, start)
    return run_in_chunks(call, prepared, start)


def run_in_chunks(call: Call, prepared: Prepared, start: Solution) -> Solution:
    """The loop is compiled, and returns to Python now and then."""
    model = in_form(prepared.model, form_for((start, prepared.model), call.mesh))
    limit = _last_steps(call, start)
    records = Records(to_host(start), model.metric_names) if call.history else None
    fast_compile = _compiles_fast(model, start)
    kernel = Kernel(model, limit.ndim > 0, call.mesh, None if records is None else records.room, fast_compile)
    solution, save = _open_checkpoint(call, prepared._replace(model=model), start, limit, records, kernel.distributed)
    with Watch(call.deadline, int(call.max_steps), call.progress, save, kernel.distributed) as watch:
        if limit.ndim:
            solution = run_many(kernel, solution, limit, call.batch_size, watch, records)
        else:
            solution = run_single(kernel, solution, limit, watch, records)
        if prepared.newton:
            solution = check_runs(model, None, solution, limit, call.batch_size, fast_compile, watch, records)
        solution = _finish(solution._with_numbers(prepared.given), limit, watch, records, model.may_be_random)
    watch.raise_if_stopped(solution)
    if hunting_nans():
        blame(Source(call.problem, call.args), model, solution, limit)
    return solution


def run_call_by_call(call: Call, prepared: Prepared, start: Solution) -> Solution:
    """Python calls a host oracle, and hands each gradient to one compiled step."""
    model = in_form(prepared.model, form_for((start, prepared.model)))
    assert isinstance(model, SuppliedModel)
    oracle = prepared.objective
    limit = _last_steps(call, start)
    records = Records(to_host(start), model.metric_names) if call.history else None
    solution, save = _open_checkpoint(call, prepared._replace(model=model), start, limit, records, distributed=False)
    with Watch(call.deadline, int(call.max_steps), call.progress, save, distributed=False) as watch:
        solution = run_host_oracle(oracle, model, solution, limit, watch, records)
        if prepared.newton:
            fast_compile = _compiles_fast(model, start)
            solution = check_runs(model, oracle, solution, limit, call.batch_size, fast_compile, watch, records)
        solution = _finish(solution._with_numbers(prepared.given), limit, watch, records, oracle.is_random is not False)
    watch.raise_if_stopped(solution)
    return solution


def _last_steps(call: Call, start: Solution) -> np.ndarray:
    return np.minimum(to_host(start.steps).astype(np.int64) + call.max_steps, inputs.MAX_STEPS).astype(np.int32)


def _compiles_fast(model: Model, start: Solution) -> bool:
    """Whatever the tolerance, so that a call with another finds its program compiled."""
    return not start.steps.ndim and can_be_checked(start.state.settings) and is_small(model)


def _open_checkpoint(
    call: Call, prepared: Prepared, start: Solution, limit: np.ndarray, records: Records | None, distributed: bool
) -> tuple[Solution, Callable[[Solution], None] | None]:
    """Where the run stands, and the function that saves it."""
    if call.checkpoint is None:
        return start, None
    writes = not distributed or jax.process_index() == 0
    data = contents(call.problem, call.args)
    file = Checkpoint(call.checkpoint, data, prepared.model, prepared.objective, start, call.history, writes)
    solution, stored = file.open(start, limit)
    if records is not None and stored is not None:
        records.restore(stored)
    return solution, lambda solution: file.save(solution, None if records is None else records.recorded())


def _finish(solution: Solution, limit: np.ndarray, watch: Watch, records: Records | None, random: bool) -> Solution:
    if watch.showing:
        steps, status, optimality = to_host((solution.steps, solution.status, solution.optimality))
        watch.show(limit - steps, status, optimality)
    watch.save(lambda: solution)
    if records is not None:
        solution = jax.device_put(records.recorded()).attached_to(solution)
    return solution._finished(random)
