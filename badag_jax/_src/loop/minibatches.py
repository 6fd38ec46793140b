"""The loop on minibatches. A step also gives its batch's loss and the model's next state, and a test reads all the data
only if the run may end there.
"""

from typing import Any

import jax
import jax.numpy as jnp

from badag_jax._src import core
from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.blocks import BlockLoop
from badag_jax._src.loop.gradients import StepGradients
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Position, Run, Scratch
from badag_jax._src.methods.full_gradient import FullGradientMethod, evaluation_of, to_variables
from badag_jax._src.problems.batches import MinibatchModel, OneBatch, Outputs
from badag_jax._src.state import Point
from badag_jax._src.status import Phase, Progress
from badag_jax._src.utils.numerics import default_float, widened
from badag_jax._src.utils.pytrees import Parts


class BatchGradients(StepGradients):
    """It keeps the other `outputs` of the evaluation that the step has asked for."""

    _model: OneBatch
    outputs: Outputs

    def __init__(self, loop: "MinibatchLoop", model: OneBatch, x: Parts, now: jax.Array) -> None:
        super().__init__(loop, model, x, None, now)

    def _noisy_with_outputs(self, x: Parts) -> tuple[Parts, Outputs]:
        exact, outputs = self._model.with_outputs(x)
        return self._noisy(exact, x), outputs

    def gradient(self, x: Parts) -> Parts:
        gradient, self.outputs = self._noisy_with_outputs(x)
        return gradient

    def block_gradient(self, x: Parts, block: jax.Array) -> Parts:
        layout = self._loop.layout
        per_run = self._loop.setup.block_per_run
        if isinstance(layout, Leaves):
            gradient, self.outputs = layout.only_block(block, per_run, lambda: self._noisy_with_outputs(x))
            return gradient
        exact, self.outputs = self._model.with_outputs(x)
        return self._noisy(layout.view(block, per_run).take(exact), x)


class MinibatchLoop(BlockLoop):
    model: MinibatchModel

    def on_batch(self, at: Position) -> tuple[OneBatch, jax.Array]:
        """The problem of this step, and the number of its batch."""
        sample = self.settings.method.query(at.point.memory, at.now).sample.astype(at.now.dtype)
        return self.model.during(at.point.training).on_batch(self.settings.key, sample), sample

    def step(self, at: Position) -> Position:
        model, sample = self.on_batch(at)
        problem = BatchGradients(self, model, at.point.x, at.now)
        method = self.settings.method
        if isinstance(method, FullGradientMethod):
            box = self.setup.box
            found = evaluation_of(at.point.x, 0.0, problem.gradient(at.point.x), box, self.setup.rtol, self.layout.form)
            x, memory = method.step(found, at.point.memory)
            point = at.point._replace(x=to_variables(x, at.point.x, box), memory=memory)
        else:
            schedule = self.setup.rule.at_step(at.point.schedule, at.now)
            point, _ = core.step(self.setup, at.point._replace(schedule=schedule), problem, at.now)
        training = point.training
        assert training is not None
        value, arrays = problem.outputs
        state = training.model_state and training.model_state._replace(arrays=arrays)
        training = training.after_step(sample, value, state, afresh=at.now % self.settings.check_every == 0)
        return Position(at.now + 1, point._replace(training=training), None)

    def measure(self, run: Run, scratch: Scratch, segment: Segment) -> tuple[Scratch, Progress]:
        point = scratch.point
        progress = self.progress(point)
        x = progress.answer
        batches = self.model.during(point.training).evaluate
        may_end = segment.last | (run.status == Phase.ROLLED_BACK) | (segment.due & self.settings.tolerances.any)
        whole = segment.checked & may_end

        def afresh() -> tuple[jax.Array, Parts]:
            value, gradient = batches.mean(self.layout.unpack(x), any_run(whole))
            return value, self.layout.pack(gradient)

        # Before the first step, one batch stands in for the mean loss.
        value, gradient = manual.cond(
            any_run(whole | (segment.checked & (run.status == Phase.STARTING))),
            afresh,
            lambda: (jnp.full((), jnp.nan, default_float()), widened(list(map(jnp.zeros_like, x)))),
            like=x,
        )
        progress = self.evaluated(progress, jnp.where(whole, value, _mean_loss(point, value)), gradient)
        optimality = jnp.where(whole, progress.optimality, jnp.nan)
        # The pass at the end of a run without a tolerance must not become what a later `rtol` is a share of.
        slope = jnp.where(whole & self.settings.tolerances.any, progress.slope, jnp.nan)
        settled = self._has_stopped(run, x, segment.stop) if progress.settled is None else progress.settled
        return scratch, progress._replace(
            optimality=optimality, slope=slope, reliable=whole, estimated=True, settled=settled
        )

    def logged_value(self, point: Point, progress: Progress) -> jax.Array:
        """The last entry of a history means what the others do."""
        assert point.training is not None
        mean = self.with_penalty(point.training.mean_loss, progress.answer)
        return jnp.where(self.settings.tolerances.any | (point.training.count == 0), progress.value, mean)


def _mean_loss(point: Point, otherwise: Any) -> jax.Array:
    assert point.training is not None
    return jnp.where(point.training.count > 0, point.training.mean_loss, otherwise)
