"""The first lines of a printed solution: how its runs ended."""

from typing import Any, NamedTuple

import jax
import numpy as np

from badag_jax._src.runs import Repeats, repeats_of
from badag_jax._src.state import State
from badag_jax._src.status import Status
from badag_jax._src.tracing.digest import array_digest
from badag_jax._src.utils.pytrees import PyTree

MOST_LINES = 30


class Notes(NamedTuple):
    """A call learns these for the printout and the plots alone. The defaults stand for not knowing."""

    first_value: Any = np.nan
    """`first_value` is f where the call began."""
    diagnosis: Any = 0
    """`diagnosis` is the `Diagnosis` of the run's last check."""
    random: Any = True
    """`random` is true if an oracle may give another gradient at each draw."""
    cached: Any = np.nan
    """`cached` is true if a cache made the gradient of a block cheap."""
    step_seconds: Any = np.nan
    """`step_seconds` is the time of the steps, without compiling and tests, shared among all those of all runs."""
    skipped: Any = 0
    """So many batches were not finite in the last pass over the data."""
    lost_state: Any = False
    """`lost_state` is true if step after step would have left the `model_state` not finite."""
    unmoved: Any = ""
    """`unmoved` names the leaves that an optimiser has never moved, in a run that has not converged."""
    epoch: Any = 0
    """An `epoch` of `Minibatches` has so many steps."""


def unmoved_leaves(first_steps: Any, first_digests: PyTree, last: State, status: Any) -> str:
    """Names some leaves that are as they began in all runs, although they have had many turns and others have moved."""
    steps, status = np.asarray(last.steps), np.asarray(status)
    if not np.any((status == Status.MAX_STEPS) & (steps - first_steps >= 10 * last.settings.partition.count)):
        return ""
    pairs = zip(jax.tree.leaves_with_path(last.x), jax.tree.leaves(first_digests), strict=True)
    same = {f"x{jax.tree_util.keystr(path)}": array_digest(a) == first for (path, a), first in pairs if a.size}
    names = [name for name in same if same[name] and not all(same.values())]
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)


class Ending(NamedTuple):
    """This is how one run has ended, or with leading axes all the runs of a sweep."""

    x: PyTree
    state: State
    status: Any
    optimality: Any
    value: Any
    notes: Notes
    metrics: dict[str, Any]
    """`metrics` has the last value of each metric."""


def outcome_lines(runs: Ending) -> list[str]:
    settings = runs.state.settings
    status = runs.status
    repeats = repeats_of(settings)
    if status.ndim == 0:
        value = "" if np.isnan(runs.value) else f", value {runs.value:.6g}"
        value += "".join(f", {name} {number:.6g}" for name, number in runs.metrics.items())
        setup = ", ".join(filter(None, (_setup(runs), repeats[0].label)))
        name = Status(int(status)).name
        optimality = f"optimality {runs.optimality:.3g}{_from_one_draw(runs)}"
        if (best := runs.state.best) is not None:
            optimality = f"kept step {best.step:,}" + f", {optimality}" * bool(np.isfinite(runs.optimality))
        return [f"{name} after {runs.state.steps:,} steps: {optimality}{value} ({setup})"]
    lines = [f"{' × '.join(map(str, status.shape))} runs ({_setup(runs)})"]
    for these in repeats[:MOST_LINES]:
        label = ", ".join(filter(None, (these.label, f"noise {these.noise:g}")))
        lines.append(f"  {label}: {_tally(status.ravel()[these.rows])}{_medians(runs, these)}")
    if rest := [these.rows for these in repeats[MOST_LINES:]]:
        lines.append(f"  all others: {_tally(status.ravel()[np.concatenate(rest)])}. `table()` lists every run.")
    return lines


def _setup(runs: Ending) -> str:
    settings = runs.state.settings
    count = vars(settings.method).get("count", settings.partition.count)
    tol, rtol, automatic = map(np.max, settings.tolerances)
    rule = "" if settings.method.chooses_blocks else f"{settings.rule.name}, "
    setup = f"{type(settings.method).__name__}, {rule}{count} block{'s' * (count > 1)}"
    if settings.partition.count > 1 and not np.isnan(cached := np.max(runs.notes.cached)):
        setup += f", a step costs {'a block' if cached and not settings.rule.greedy else 'a full gradient'}"
    setup += f", tol {tol:g}" if tol or not rtol else ""
    return setup + (", until x settles" if automatic else f", rtol {rtol:g}" if rtol else "")


def _from_one_draw(runs: Ending) -> str:
    """A run that has converged has seen many."""
    drawn = np.isnan(runs.value) & runs.notes.random & ~np.isin(runs.status, (Status.CONVERGED, Status.NOT_FINITE))
    return " from one draw" * bool(drawn.any() and not runs.state.settings.method.estimates_gradient)


def _tally(status: np.ndarray) -> str:
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))


def _medians(runs: Ending, these: Repeats) -> str:
    finite = ((runs.status != Status.NOT_FINITE) & np.isfinite(runs.optimality)).ravel()
    best = runs.state.best
    rows = these.rows if best else these.rows[finite[these.rows]]
    if not rows.size:
        return ""
    which = "" if rows.size == these.rows.size else f" of the {rows.size} finite run{'s' * (rows.size > 1)}:"
    # Hyperparameters are compared by the value that they reach.
    shown = {"value": runs.value} if these.label and not np.isnan(runs.value).all() else {}
    more = "".join(f", {name} {np.median(a.ravel()[rows]):.4g}" for name, a in (shown | runs.metrics).items())
    steps, optimality = (np.median(a.ravel()[rows]) for a in (runs.state.steps, runs.optimality))
    if best is not None:
        return f"; median {steps:,.0f} steps, kept step {np.median(best.step.ravel()[rows]):,.0f}{more}"
    return f"; median{which} {steps:,.0f} steps, optimality {optimality:.3g}{_from_one_draw(runs)}{more}"
