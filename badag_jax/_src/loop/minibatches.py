"""The loop on minibatches. A step also gives its batch's loss and the model's next state, and a test reads all the data
only if the run may end there.
"""

import jax
import jax.numpy as jnp

from badag_jax._src import core
from badag_jax._src.blocks.layouts import Leaves
from badag_jax._src.jax_tools.batching import any_run
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.loop.blocks import BlockLoop
from badag_jax._src.loop.gradients import StepGradients
from badag_jax._src.loop.plan import Segment
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.full_gradient import FullGradientMethod
from badag_jax._src.problems.batches import MinibatchModel, OneBatch, Outputs
from badag_jax._src.state import State
from badag_jax._src.status import Phase, Progress
from badag_jax._src.utils.numerics import default_float, widened
from badag_jax._src.utils.pytrees import Parts


class BatchGradients(StepGradients):
    """It keeps the other `outputs` of the evaluation that the step has asked for."""

    _model: OneBatch
    outputs: Outputs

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
            gradient, self.outputs = layout.only_block(
                block, per_run, lambda: self._noisy_with_outputs(x), self._loop.setup.unread_leaves
            )
            return gradient
        exact, self.outputs = self._model.with_outputs(x)
        return self._noisy(layout.view(block, per_run).take(exact), x)


class MinibatchLoop(BlockLoop):
    model: MinibatchModel

    def on_batch(self, now: jax.Array, state: State) -> tuple[OneBatch, jax.Array]:
        """Returns the problem of this step, and the number of its batch."""
        sample = self.settings.method.query(state.memory, now).sample.astype(now.dtype)
        return self.model.during(state.training).on_batch(self.settings.key, sample), sample

    def step(self, now: jax.Array, state: State, cache: None) -> tuple[jax.Array, State, None]:
        model, sample = self.on_batch(now, state)
        x, answer = state.x, self.progress(state).answer
        problem = BatchGradients(self, model, state.x, None, now)
        if isinstance(self.settings.method, FullGradientMethod):
            state = core.update_all(self.setup, state, 0.0, problem.gradient(state.x))
        else:
            state, _ = self._step(now, state, problem)
        training, (value, arrays) = state.training, problem.outputs
        assert training is not None
        model_state = training.model_state
        if model_state is not None:
            if answer is not x:
                # The statistics must belong to the point that is returned.
                arrays = model.with_outputs(answer)[1].state
            model_state, finite = model_state.followed_by(arrays)
            left = state.not_finite.patience
            left = jnp.where(finite & (left > 0), self.model.evaluate.patience, jnp.maximum(left - 1, 0))
            state = state._replace(not_finite=state.not_finite._replace(patience=left))
        training = training.after_step(sample, value, model_state, afresh=now % self.settings.check_every == 0)
        return now + 1, state._replace(training=training), None

    def is_finite(self, state: State) -> jax.Array:
        return super().is_finite(state) & ~state.not_finite.lost_state

    def measure(self, run: Run, segment: Segment) -> tuple[Run, Progress]:
        state = run.ahead
        progress = self.progress(state)
        x = progress.answer
        batches = self.model.during(state.training).evaluate
        may_end = segment.last | (run.status == Phase.ROLLED_BACK) | (segment.due & self.settings.tolerances.any)
        whole = segment.tested & may_end

        def afresh() -> tuple[jax.Array, Parts, jax.Array]:
            value, gradient, skipped = batches.mean(self.layout.unpack(x), any_run(whole), skips=True)
            return value, self.layout.pack(gradient), skipped

        # Before the first step, one batch stands in for the mean loss.
        value, gradient, skipped = manual.cond(
            any_run(whole | (segment.tested & (run.status == Phase.STARTING))),
            afresh,
            lambda: (jnp.full((), jnp.nan, default_float()), widened(list(map(jnp.zeros_like, x))), jnp.int32(0)),
            like=x,
        )
        skipped = jnp.where(whole, skipped, state.not_finite.batches)
        run = run._replace(ahead=state._replace(not_finite=state.not_finite._replace(batches=skipped)))
        # This run is about to go back to its last test, and must still know why.
        patience = jnp.where(segment.tested & state.not_finite.lost_state, 0, run.state.not_finite.patience)
        run = run._replace(state=run.state._replace(not_finite=run.state.not_finite._replace(patience=patience)))
        so_far = jnp.where(state.training.count > 0, state.training.mean_loss, value)
        progress = self.evaluated(progress, jnp.where(whole, value, so_far), gradient)
        optimality = jnp.where(whole, progress.optimality, jnp.nan)
        # The pass at the end of a run without a tolerance must not become what a later `rtol` is a share of.
        slope = jnp.where(whole & self.settings.tolerances.any, progress.slope, jnp.nan)
        settled = self._is_settled(run, progress, segment.stop)
        return run, progress._replace(
            optimality=optimality, slope=slope, reliable=whole, estimated=True, settled=settled
        )

    def logged_value(self, state: State, progress: Progress) -> jax.Array:
        """The last entry of a history means what the others do."""
        assert state.training is not None
        mean = self.with_penalty(state.training.mean_loss, progress.answer)
        return jnp.where(self.settings.tolerances.any | (state.training.count == 0), progress.value, mean)
