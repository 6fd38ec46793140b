"""What `solve`, `sweep` and `resume` share: from a first state to a finished solution."""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import best_layout
from badag_jax._src.core import first_state
from badag_jax._src.derivatives.attach import with_derivatives
from badag_jax._src.driver.whole_run import Traceable, run_whole
from badag_jax._src.host.blame import blame
from badag_jax._src.host.capacity import require_room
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
from badag_jax._src.jax_tools.sharding.explicit import automatic_mesh
from badag_jax._src.jax_tools.sharding.manual import in_shard_map, varying, varying_axes
from badag_jax._src.loop.base import step_key
from badag_jax._src.newton.on_host import check_runs
from badag_jax._src.newton.stage import can_be_checked, may_apply
from badag_jax._src.problems.arranged import in_form
from badag_jax._src.problems.binding import axes_of_runs, make_model, oracle_model, workspace
from badag_jax._src.problems.generic import OracleModel, TracedModel
from badag_jax._src.problems.host_oracle import HostOracle, SuppliedModel, is_host_oracle
from badag_jax._src.problems.model import Objective
from badag_jax._src.problems.source import Source, contents
from badag_jax._src.solution import Interrupted, Solution
from badag_jax._src.state import Settings
from badag_jax._src.storage import archive
from badag_jax._src.tracing.context import tracing
from badag_jax._src.utils.pytrees import Parts, PyTree


class Job:
    """One call of a driver. The constructor checks the options, `prepare` the problem, and `run` does the work."""

    def __init__(
        self,
        problem: Any,
        args: Any,
        *,
        max_steps: Any,
        history: Any,
        progress: Any,
        time_limit: Any,
        checkpoint: Any,
        batch_size: Any = None,
        mesh: Any = None,
    ) -> None:
        began = time.monotonic()
        history, progress = inputs.as_flag(history, "history"), inputs.as_flag(progress, "progress")
        self._traced = tracing()
        for name, value in (("progress", progress or None), ("time_limit", time_limit), ("checkpoint", checkpoint)):
            if self._traced and value is not None:
                raise ValueError(
                    f"`{name}` needs the host, so it cannot be used inside `jax.jit`, `jax.vmap` or `jax.grad`. "
                    "The drivers compile themselves: call this one directly, and use `sweep` for many runs."
                )
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, not {type(mesh).__name__}.")
        if is_host_oracle(problem) and (self._traced or mesh is not None):
            raise TypeError(
                "`problem` has `host=True`, so Python calls it, one call at a time. It cannot be used with a `mesh`, "
                "or inside `jax.jit`, `jax.vmap` or `jax.grad`, which would trace it. Use `sweep` for many runs."
            )
        self._problem, self._args = problem, args
        self._host_oracle: HostOracle | None = None
        self._oracle: Any = None
        self._max_steps = inputs.as_count(max_steps, "max_steps", least=0)
        self._history, self._progress, self._checkpoint = history, progress, checkpoint
        unlimited = time_limit is None or time_limit == math.inf
        self._deadline = math.inf if unlimited else began + float(inputs.as_scalar(time_limit, "time_limit"))
        self._batch_size = None if batch_size is None else int(inputs.as_count(batch_size, "batch_size", least=1))
        self._mesh = None if mesh is None else automatic_mesh(mesh)

    def for_each_shard(self, x: PyTree, options: PyTree) -> PyTree:
        """Inside `shard_map`, x as it must be typed if the problem or the `options` differ from shard to shard."""
        if not in_shard_map():
            return x
        return varying(x, axes_of_runs(self._problem, self._args, x, varying_axes(options, self._max_steps)))

    def _host(self, x: PyTree) -> HostOracle | None:
        if self._host_oracle is None and is_host_oracle(self._problem):
            self._host_oracle = HostOracle(self._problem, self._args, x)
        return self._host_oracle

    def is_noisy(self, x: PyTree, settings: Settings) -> bool:
        """Whether the problem is an oracle whose result varies from draw to draw."""
        if (oracle := self._host(x)) is None:
            self._oracle = oracle_model(self._problem, self._args, x, settings)
            return self._oracle is not None and self._oracle.evaluate.program.reads_last_input
        if self._checkpoint is not None and (path := archive.as_path(self._checkpoint, "checkpoint")).exists():
            # The call that wrote the file has paid to find out.
            return archive.read(path)[0].get("method") != type(settings.method).__name__
        return oracle.is_noisy(*to_host(_first_points(x, settings)))

    def prepare(self, x: PyTree, settings: Settings, runs: int, *, automatic: bool, resumed: bool = False) -> None:
        """Given one run's variables and settings, make sure `runs` of them fit, and make the model.

        `automatic` says whether the library may have chosen the tolerance, which a traced one does not show.
        """
        slots = None
        if self._history:
            if inputs.is_traced(self._max_steps) or inputs.is_traced(settings.check_every):
                raise TypeError(
                    "`history=True` sizes its buffer from `max_steps` and `check_every`, so neither can be traced. "
                    "`resume` reads `check_every` from the state: call it outside `jit` and `vmap`."
                )
            # A resumed run may start between two checks, and then has one more.
            slots = -(-int(self._max_steps) // int(settings.check_every)) + 1 + resumed
        devices = 1 if self._mesh is None else self._mesh.size
        at_once = -(-min(runs, self._batch_size or runs) // devices)
        require_room(x, settings, workspace(self._problem), runs, at_once, slots)
        self._model: Any
        if oracle := self._host(x):
            self._model = SuppliedModel(
                layout=best_layout(settings.partition, jax.tree.leaves(x)), supplied=oracle.blank
            )
        else:
            self._model, self._objective = make_model(self._problem, self._args, x, settings, self._oracle)
        self._slots, self._axes, self._newton = slots, varying_axes(x), automatic and may_apply(settings)

    def run(self, start: Solution) -> Solution:
        if not self._traced:
            return self._run_from_host(start)
        start = varying(start, self._axes)
        limit = start.steps + jnp.minimum(self._max_steps, inputs.MAX_STEPS - start.steps)
        options, layout = Traceable(self._slots, self._batch_size, self._mesh, self._newton), self._model.layout
        kind = TracedModel if self._model.has_values else OracleModel

        def replay(objective: Objective, start: Solution, limit: jax.Array) -> Solution:
            return run_whole(kind(layout=layout, evaluate=objective), start, limit, options)

        solution = run_whole(self._model, inputs.frozen(start), limit, options)
        return with_derivatives(replay, self._objective, start, limit, solution)._finished()

    def _run_from_host(self, start: Solution) -> Solution:
        limit = np.minimum(to_host(start.steps).astype(np.int64) + self._max_steps, inputs.MAX_STEPS).astype(np.int32)
        records = Records(to_host(start)) if self._history else None
        self._model = in_form(self._model, form_for((start, self._model), self._mesh))
        room = None if records is None else records.room
        # Whatever the tolerance, so that a call with another finds its program compiled.
        fast_compile = not limit.ndim and can_be_checked(start.state.settings) and is_small(self._model)
        kernel = Kernel(self._model, limit.ndim > 0, self._mesh, room, fast_compile)
        solution, save = start, None
        if self._checkpoint is not None:
            writes = not kernel.distributed or jax.process_index() == 0
            data = contents(self._problem, self._args)
            file = Checkpoint(self._checkpoint, data, self._model, start, self._history, writes)
            solution, stored = file.open(start, limit)
            if records is not None and stored is not None:
                records.restore(stored)

            def save(solution: Solution) -> None:
                file.save(solution, None if records is None else records.history())

        with Watch(self._deadline, int(self._max_steps), self._progress, save, kernel.distributed) as watch:
            if self._host_oracle is not None:
                solution = run_host_oracle(self._host_oracle, self._model, solution, limit, watch, records)
            elif limit.ndim:
                solution = run_many(kernel, solution, limit, self._batch_size, watch, records)
            else:
                solution = run_single(kernel, solution, limit, watch, records)
            if self._newton:
                batch_size, oracle = self._batch_size, self._host_oracle
                solution = check_runs(self._model, oracle, solution, limit, batch_size, fast_compile, watch, records)
            if watch.showing:
                steps, status, optimality = to_host((solution.steps, solution.status, solution.optimality))
                watch.show(limit - steps, status, optimality)
            if save is not None:
                save(solution)
            if records is not None:
                solution = solution._replace(history=jax.device_put(records.history()))
        if watch.interrupted:
            raise Interrupted(solution._finished())
        if hunting_nans() and self._host_oracle is None:
            blame(Source(self._problem, self._args), self._model, solution, limit)
        return solution._finished()


@jax.jit
def _first_points(x: PyTree, settings: Settings) -> tuple[Parts, Parts, jax.Array]:
    """Where a run starts, a point near that, and the key of its first gradient."""
    nearby = jax.tree.map(lambda leaf: 1.01 * leaf + 1e-3, x)
    first, second = (jax.tree.leaves(first_state(point, settings).x) for point in (x, nearby))
    return first, second, jax.random.key_data(step_key(settings, jnp.int32(0)))
