"""`solve` and `resume`."""

from typing import Any, Literal

import jax
import numpy as np

from badag_jax._src.basics import inputs
from badag_jax._src.basics.flags import relaxed
from badag_jax._src.basics.pytrees import Parts, PyTree
from badag_jax._src.basics.sharding.explicit import on_automatic_axes
from badag_jax._src.basics.sharding.manual import varying, varying_axes
from badag_jax._src.calls.choice import chosen_settings
from badag_jax._src.calls.job import Job
from badag_jax._src.core.solution import Solution
from badag_jax._src.core.state import (
    DEFAULT_CHECK_EVERY,
    DEFAULT_METHOD,
    Settings,
    State,
    as_state,
    as_tolerances,
    first_state,
)
from badag_jax._src.loop.run import unstarted
from badag_jax._src.parts.methods.base import Method
from badag_jax._src.parts.partition import check_ties
from badag_jax._src.problems.binding import own_bounds, starting_point, units_of
from badag_jax._src.problems.model import BuiltIn

DEFAULT_MAX_STEPS = 10_000


@relaxed()
@on_automatic_axes(lambda problem, x0, **_: x0)
def solve(
    problem: Any,
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Method | Literal["auto"] = DEFAULT_METHOD,
    blocks: Any = None,
    rule: str = "cyclic",
    bounds: Any = None,
    penalty: Any = None,
    average: bool = False,
    noise: Any = 0.0,
    key: Any = 0,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    check_every: Any = DEFAULT_CHECK_EVERY,
    history: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> Solution:
    """Minimise `problem` from `x0`, one block at a time.

    Args:
        problem: a function `fun(x, *args)`, a `GradientOracle`, a built-in problem, or a `Problem` of your own.
        x0: any pytree of arrays. It is projected into the box.
        args: further arguments of the function.
        method: "auto" to have one chosen, `BAdag()`, which is the paper's, `LBFGS()`, `Accelerated()`, `Stochastic()`,
            `AutoBAdag()` or `LineSearch()`. With "auto" and no tolerance, the run goes on until x has settled.
        blocks: `None` for a block per leaf (min(10, N) blocks for one array), a number of equal blocks, "layer" for a
            block per layer of a network, or labels: a pytree prefix of x with ints, strings or int arrays. With
            `Accelerated`, `None` is one block unless more are quicker.
        rule: "cyclic", "shuffled", "uniform" or "gauss_southwell".
        bounds: `(lo, hi)`, each `None`, a number, or a pytree prefix of x that broadcasts.
        penalty: one of `badag_jax.penalties` or your own, for every leaf, or a pytree prefix of x with one or `None`
            per subtree. It is added to the objective.
        average: make `sol.x` a running average of the iterates, for noise that does not vanish at the solution.
        noise: δ. Each gradient entry and function value is multiplied by its own 1 + δ·N(0, 1).
        key: an int or a JAX key, for the rule, the noise and a `GradientOracle`.
        tol: stop once the noise-free ‖g‖ (‖v‖ in a box) is at most this: 1e-5 unless `rtol` is given. With 0, run
            exactly `max_steps` steps.
        rtol: stop once it is at most this share of its value at the first point, and for the methods that "auto"
            chooses, x has settled. Beside `tol`, either suffices.
        max_steps: the most block updates.
        check_every: steps between two tests of `tol`. There is also one at the start and one at the end.
        history: record step, optimality and value at each check.
        progress: show a progress bar.
        time_limit: stop after about this many seconds.
        checkpoint: a file to keep the run in. Repeating the call continues from it.

    Raises:
        Interrupted: on Ctrl-C, with the resumable solution.

    >>> import badag_jax as bj
    >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], bounds=(None, [1, 5, 5]))
    >>> print(sol.status == bj.Status.CONVERGED, sol.x.round(3))
    True [1. 2. 2.]
    """
    job = Job(
        problem,
        args,
        max_steps=max_steps,
        history=history,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
    )
    x = job.for_each_shard(starting_point(problem, x0), (method, bounds, penalty, noise, key, tol, rtol, check_every))
    settings = chosen_settings(
        job,
        problem,
        x,
        noise,
        method=method,
        blocks=blocks,
        rule=rule,
        bounds=bounds,
        penalty=penalty,
        average=average,
        key=key,
        noise=noise,
        tol=tol,
        rtol=rtol,
        check_every=check_every,
    )
    job.prepare(x, settings, 1, automatic=tol is None and rtol is None)
    return job.run(start(x, settings, units_of(problem, x, settings)))


@jax.jit
def start(x: PyTree, settings: Settings, units: Parts | None = None) -> Solution:
    return unstarted(first_state(x, settings, units))


@relaxed()
@on_automatic_axes(lambda problem, state, **_: state.x)
def resume(
    problem: Any,
    state: State,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    history: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: Any = None,
    batch_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Solution:
    """Continue a run or a sweep for at most `max_steps` more steps.

    The method, blocks, rule, bounds, penalty, noise, key and `check_every` are in `state`, and so are `tol` and `rtol`.
    Passing either replaces both, and `rtol` stays relative to the run's very first point.

    `steps` and `counts` go on from where they were. A history starts at `state`. See `solve` and `sweep` for the rest.
    """
    job = Job(
        problem,
        args,
        max_steps=max_steps,
        history=history,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
        batch_size=batch_size,
        mesh=mesh,
    )
    state = as_state(state)
    axes = state.steps.ndim
    if not axes and (mesh is not None or batch_size is not None):
        raise ValueError("`mesh` and `batch_size` divide the runs of a sweep, but `state` is a single run.")
    if own_bounds(problem) is not None and state.settings.box is None:
        raise ValueError(f"`state` has no bounds, but {type(problem).__name__} needs them: pass `bounds` to `init`.")
    x, settings = jax.tree.map(lambda leaf: _stand_in(leaf, axes), (state.x, state.settings))
    if isinstance(problem, BuiltIn):
        check_ties(settings.partition, problem._blocks(None, x)[1])
    every = state.settings.check_every
    settings = settings._replace(check_every=every if inputs.is_traced(every) else np.min(np.asarray(every)))
    goals = {} if tol is None and rtol is None else as_tolerances(tol, rtol)
    settings = settings._replace(rtol=state.settings.rtol)
    x = job.for_each_shard(starting_point(problem, varying(x, varying_axes(state.x))), (state, tol, rtol))
    job.prepare(x, settings, state.steps.size, automatic=not goals, resumed=True)
    return job.run(_restart(state, goals))


def _stand_in(leaf: Any, axes: int) -> np.ndarray:
    """Zeros with the shape and dtype that `leaf` has in one run."""
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[axes:])


@jax.jit
def _restart(state: State, goals: dict[str, jax.Array]) -> Solution:
    if state.steps.ndim:
        return jax.vmap(lambda run: _restart(run, goals))(state)
    changes = {name: value.astype(state.settings.tol.dtype) for name, value in goals.items()}
    return unstarted(state._replace(settings=state.settings._replace(**changes)))
