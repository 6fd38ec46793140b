"""A solution in words: how it ended, and what to try. Each piece of advice appears only where its cause does."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from badag_jax._src.blocks.own_rule import TracedRule
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.methods.base import Method, Outcome
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.state import progress_of
from badag_jax._src.status import Diagnosis, Progress, Stall, Status
from badag_jax._src.stopping.outcome import Ending, outcome_lines
from badag_jax._src.stopping.verdict import meets_rtol
from badag_jax._src.storage.absent import lacks_code
from badag_jax._src.utils.numerics import like, norm, wide, with_rounding

RESUME = "To go on, call `bj.resume(problem, sol.state, max_steps=...)`."
QUICKER = '`method="auto"` usually needs far fewer steps.'
DIAGNOSES: dict[int, str] = {
    Diagnosis.MINIMUM: "Checked: the curvature is positive, and a Newton step would not move x.",
    Diagnosis.LIMITED_BY_DTYPE: (
        "Checked: this is a minimum, but the rounding of {dtype} limits the answer. "
        "Centre or decorrelate the variables{wider}."
    ),
    Diagnosis.FLAT: (
        "f no longer falls, or hardly, but x is not determined: f is flat or nearly so in some directions, as far as "
        "{dtype} can tell. The cause may be a symmetry, a plateau, or a minimum at infinity. Try another x0, add a "
        "ridge term{wider}."
    ),
    Diagnosis.NO_DESCENT: (
        "The gradient and the Hessian point to a lower value nearby, but no step towards it lowered f. If you wrote "
        "the gradient yourself, compare it with differences of f. Otherwise try another x0{wider}."
    ),
    Diagnosis.NO_MINIMUM: (
        "f may have no minimum: it still has a slope, and no curvature that would end it. A scale that can shrink to "
        "zero is a common cause. Add `bounds` or a prior, or reparametrise."
    ),
    Diagnosis.ROUGH: (
        "The gradient is no larger than its own error, so it cannot lead x any further. The cause is the rounding "
        "of {dtype} within f, or the tolerance of a solver that f calls. Tighten that{wider}."
    ),
    Diagnosis.NOT_STATIONARY: (
        "The gradient jumps here: f has a kink. Pass a term such as |x| as a `penalty` with "
        "`method=bj.Accelerated()`, or smooth it, as the Huber loss does. If f is smooth, its gradient has far "
        "fewer digits than x: compute it more accurately{wider}."
    ),
    Diagnosis.LOWER_POINT: (
        "This is no minimum: a Newton step from here lowers f, along a narrow valley or off a saddle, where this "
        'method is slow. Use `method="auto"`, or centre and rescale the variables, as for columns with large '
        "means{wider}."
    ),
}
NEAR_FLOOR = 30
"""Within this factor of the rounding floor, a gradient is mostly rounding error."""

PROGRESS = 1e-3
"""A true rounding floor lies at least this far below the first optimality. A higher one is the steps' own fault."""


@relaxed()
def summarise(runs: Ending) -> str:
    runs = jax.tree.map(np.asarray, runs)
    advice: list[str] = []
    # One run speaks for all that have ended alike at the same noise level.
    kinds = np.stack(
        [*map(np.ravel, (runs.status, runs.state.settings.noise, runs.notes.diagnosis, _above_start(runs)))], axis=1
    )
    for first in np.sort(np.unique(kinds, axis=0, return_index=True)[1]):
        index = np.unravel_index(first, runs.status.shape)
        advice += _advice(jax.tree.map(lambda leaf, index=index: leaf[index], runs))
    return "\n".join(outcome_lines(runs) + [f"  {line}" for line in dict.fromkeys(advice)])


def _advice(run: Ending) -> Iterator[str]:
    settings = run.state.settings
    progress = _progress(run)
    if skipped := int(progress.skipped):
        yield f"Skipped {skipped:,} draw{'s' * (skipped > 1)} whose gradient was NaN or infinite."
    if left_out := int(run.notes.skipped):
        yield f"The loss or its gradient is not finite on {left_out:,} of the batches, which the value leaves out."
    if run.notes.unmoved and run.status == Status.MAX_STEPS:
        yield (
            f"The optimiser has never moved {run.notes.unmoved}. If it freezes them, their gradient keeps the run from "
            "converging: give them equal lower and upper `bounds`, or move them from `x0` to `args`."
        )
        return
    if run.status == Status.EARLY_STOPPED:
        return
    largest = max(float(np.max(np.abs(leaf), initial=0)) for leaf in progress.answer)
    penalised = settings.penalty is not None
    outcome = Outcome(progress, run.state.memory, largest, float(settings.noise), settings.box, penalised)
    own = list(_last_method(run).advice(outcome))
    if run.notes.diagnosis == Diagnosis.LOWER_POINT:
        yield DIAGNOSES[Diagnosis.LOWER_POINT].format(wider=_precision(run)[1])
    if run.status == Status.CONVERGED:
        yield from _reservations(run, progress)
    elif run.status == Status.NOT_FINITE:
        yield _not_finite(run)
    elif run.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        yield RESUME
    elif np.isinf(run.value):
        yield "The value is infinite here. If f is defined only in part, keep x there with `bounds`."
    elif run.status == Status.STALLED and run.notes.diagnosis == Diagnosis.LOWER_POINT:
        yield from own
    elif run.status == Status.STALLED:
        yield own[0] if own and run.optimality > 0 else _stalled(run, progress)
    elif settings.method.settles:
        if not settings.tolerances.automatic and _meets_rtol(run, progress):
            yield "The gradient is within `rtol`, but x has not settled."
        yield from [RESUME] if settings.tolerances.any else []
        cause_known = progress.crawling or progress.stall in (Stall.KINK, Stall.NOISE, Stall.ROUGH, Stall.NOT_FINITE)
        yield from own or ([_stalled(run, progress)] if cause_known else [])
    elif settings.tolerances.any and (stuck := _stuck(run)):
        yield stuck
    elif settings.tolerances.any:
        yield RESUME
        if np.isnan(run.value):
            yield (
                "Optimality is as noisy as the oracle. If the noise does not vanish, as with minibatches, use "
                "`method=bj.Stochastic()`. If it does, use `method=bj.Accelerated()`."
            )
        yield from own or [QUICKER] * (not np.isnan(run.value))
    if _above_start(run):
        yield _above_the_start(run)


def _above_the_start(run: Ending) -> str:
    fact = f"The value is above the {run.notes.first_value:.6g} at the start"
    if run.status != Status.CONVERGED and isinstance(run.state.settings.method, BAdag | AutoBAdag | Optax):
        return f'{fact}. The learning rate is too high for these variables: lower it, or use `method="auto"`.'
    return f"{fact}, so lower points exist. Try another x0."


def _last_method(run: Ending) -> Method:
    method = run.state.settings.method
    return method if lacks_code(run.state) else method.at_step(run.state.steps)


def _progress(run: Ending) -> Progress:
    """Returns the progress at the last test. With bounds or a penalty the slope is not kept."""
    state = run.state
    settings = run.state.settings
    progress = progress_of(settings, jax.tree.leaves(state.x), state.memory, state.average, settings.box)
    slope = run.optimality if settings.box is None and settings.penalty is None else np.nan
    return progress._replace(answer=jax.tree.leaves(run.x), value=run.value, optimality=run.optimality, slope=slope)


def _meets_rtol(run: Ending, progress: Progress) -> bool:
    return bool(meets_rtol(progress, run.state.settings.tolerances, run.state.first_optimality))


def _reservations(run: Ending, progress: Progress) -> Iterator[str]:
    """Yields what limits the answer of a run that has converged."""
    tolerances = run.state.settings.tolerances
    dtype, wider = _precision(run)
    if tolerances.automatic and (progress.diagnosis or run.notes.diagnosis > Diagnosis.MINIMUM):
        yield DIAGNOSES[int(progress.diagnosis or run.notes.diagnosis)].format(dtype=dtype, wider=wider)
    yield from () if tolerances.automatic else _narrow_box(run)
    if tolerances.automatic and dtype.itemsize < 4:
        yield f"The leaves in {dtype} have two or three digits. For a closer answer, pass x0 in float32."


def _above_start(run: Ending) -> Any:
    """Tells whether f has risen by more than rounding, or on minibatches the luck of the first batch, explains."""
    first = run.notes.first_value.astype(run.value.dtype)
    with np.errstate(invalid="ignore"):
        margin = (1e-4 if run.state.training is None else 1) * np.abs(first)
        return run.value > np.where(run.status == Status.CONVERGED, with_rounding(first + margin), first + margin)


def _narrow_box(run: Ending) -> Iterator[str]:
    """|v| is never more than the box's width, so in a box narrower than the tolerance every point passes."""
    settings = run.state.settings
    sides = [np.ravel(np.float64(hi) - np.float64(lo)) for lo, hi in zip(*settings.box or ((), ()), strict=True)]
    widths = np.concatenate([[], *sides])
    # Under `rtol` only the widths' ratios count, and only for a method that does not land on its bounds.
    narrow = settings.tol or settings.tolerances.rtol * settings.approaches_bounds * min(1, np.max(widths, initial=0))
    if np.any((widths > 0) & (widths <= narrow)):
        remedy = "Pass `rtol` in its place" if settings.tol else "Lower `rtol`"
        yield (
            "Some `bounds` are narrower than the tolerance, so any point between them passes the test. "
            f"{remedy}, or rescale those variables."
        )


def _not_finite(run: Ending) -> str:
    rule, schedule = run.state.settings.rule, run.state.schedule
    if isinstance(rule, TracedRule) and (refused := getattr(schedule, "refused", 0)):
        return rule.complaint(refused)
    if run.notes.lost_state:
        return "Step after step left `model_state` not finite: check the data, and the size of the activations."
    if run.state.best is not None and run.state.steps:
        return "A NaN or infinity appeared after the last step. The test that was kept is from before."
    goal = max(run.state.settings.tol, run.state.settings.tolerances.rtol * run.state.first_optimality)
    undefined = np.isinf(run.value) and run.optimality <= goal
    if undefined or not np.isfinite(run.optimality):
        where = "at the iterate shown: check the data" if run.state.steps else "at x0: check x0 and the data"
        return f"The gradient or the value is NaN or infinite {where}."
    method = run.state.settings.method
    too_fast = " The learning rate may be too high." * isinstance(method, Optax)
    too_fast += " The schedule's rates must not be negative." * ("schedule" in vars(method))
    return f"A NaN or infinity appeared after the iterate shown.{too_fast} {_keep_to_the_domain(run)}"


def _keep_to_the_domain(run: Ending) -> str:
    remedy = "set `bounds`" if run.state.settings.box is None else "move `bounds` inside that part"
    return f"If f is defined only in part, {remedy}."


def _precision(run: Ending) -> tuple[Any, str]:
    """Returns the coarsest dtype of x, and the advice to widen it if that is possible."""
    dtype = max((leaf.dtype for leaf in jax.tree.leaves(run.x)), key=lambda dtype: float(jnp.finfo(dtype).eps))
    dtype = jnp.finfo(dtype).dtype
    if dtype.itemsize < 4:
        return dtype, ", or pass x0 in float32"
    return dtype, "" if dtype.itemsize >= 8 else ", or use float64 with `jax.config.update('jax_enable_x64', True)`"


def _stalled(run: Ending, progress: Progress) -> str:
    dtype, wider = _precision(run)
    stall = int(progress.stall)
    waiting = run.state.settings.tolerances.automatic or _meets_rtol(run, progress)
    if run.state.settings.tolerances.automatic and progress.diagnosis > Diagnosis.LOWER_POINT:
        return DIAGNOSES[int(progress.diagnosis)].format(dtype=dtype, wider=wider)
    if run.optimality == 0 and np.isnan(run.value):
        return (
            f"`grad_fn` returns exactly zero here and nearby. Either f is flat, or a short step for finite differences "
            f"is lost in {dtype}, in which it is handed x. If it needs float64, first call "
            "`jax.config.update('jax_enable_x64', True)`, and pass x0 in float64."
        )
    if stall == Stall.NOISE:
        return (
            "The gradient is noisy: two calls at one point differ. Use `method=bj.Accelerated()` if the noise "
            "vanishes at the solution, and `method=bj.Stochastic()` if it does not, as with minibatches."
        )
    if stall == Stall.ROUGH:
        return DIAGNOSES[Diagnosis.ROUGH].format(dtype=dtype, wider=wider)
    if stall == Stall.NOT_FINITE:
        return f"The steps downhill from here end at a NaN or infinity. {_keep_to_the_domain(run)}"
    if stall == Stall.KINK:
        return DIAGNOSES[Diagnosis.NOT_STATIONARY].format(wider=wider)
    if progress.crawling or (stall == Stall.SHORT_STEPS and waiting):
        return (
            "The steps are very short, but x has not settled: f has a kink here, or is far flatter in some "
            "direction than in others. Rescale the variables, or use `method=bj.LBFGS()` if there is no penalty."
        )
    if stall == Stall.NONE:
        return (
            "The gradient has all but vanished, yet x has not settled: x is not determined. The minimum may lie at "
            "infinity, as for separable logistic data: add a ridge term or `bounds`. After a very poor start, solve "
            "again from `sol.x`."
        )
    return (
        f"x no longer changes by more than the rounding of {dtype}. If f is smooth here, the tolerance is below the "
        f"rounding floor of {dtype}: pass a larger `rtol` or `tol`{wider}."
    )


def _stuck(run: Ending) -> str | None:
    """Returns what to do if the steps have become too small to change x."""
    floor = _rounding_floor(run)
    dtype, wider = _precision(run)
    given = not run.state.settings.tolerances.automatic
    if given and run.optimality < NEAR_FLOOR * floor and floor < PROGRESS * run.state.first_optimality:
        return (
            f"The tolerance is below the rounding floor of {dtype}, about {floor:.0e} here: "
            f"smaller gradients no longer change x. Pass a larger `rtol` or `tol`{wider}."
        )
    if run.optimality < floor:
        again = 'Start again with `bj.solve(problem, sol.x, method="auto")`'
        return f"The steps have become too short to change x. {again}{wider}."
    return None


def _rounding_floor(run: Ending) -> float:
    """Returns the optimality at which a step is as small as the spacing of the numbers near x."""
    settings = run.state.settings
    leaves = jax.tree.leaves(run.x)
    labels = [settings.partition.leaf_labels(leaf) for leaf in range(len(leaves))]
    method = _last_method(run)
    assert isinstance(method, BlockMethod)
    stiffness = method.inverse_step_sizes(run.state.memory, labels)
    spacings = [float(jnp.finfo(leaf.dtype).eps) * jnp.abs(leaf.astype(wide(leaf.dtype))) for leaf in leaves]
    floor = norm([spacing * like(factor, spacing) for spacing, factor in zip(spacings, stiffness, strict=True)])
    return float(floor)
