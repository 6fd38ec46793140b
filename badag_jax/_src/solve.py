"""`solve` and `resume`."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
import optax

from badag_jax._src import inputs
from badag_jax._src.auto import chosen_settings
from badag_jax._src.blocks.own_rule import Rule
from badag_jax._src.blocks.partition import check_ties
from badag_jax._src.core import first_state
from badag_jax._src.driver.call import checked_call, for_each_shard
from badag_jax._src.driver.prepare import prepare
from badag_jax._src.driver.run import run
from badag_jax._src.early_stopping import EarlyStopping
from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.jax_tools.sharding.manual import varying, varying_axes
from badag_jax._src.loop.run import Run, first_run
from badag_jax._src.methods.base import Method
from badag_jax._src.methods.optimiser.cases import values_of
from badag_jax._src.methods.optimiser.method import Optax, Untraced
from badag_jax._src.problems.binding import own_bounds, starting_point, units_of, variables_of
from badag_jax._src.problems.model import BuiltIn
from badag_jax._src.solution import Solution
from badag_jax._src.state import (
    DEFAULT_METHOD,
    Settings,
    State,
    as_method,
    as_state,
    as_tolerances,
)
from badag_jax._src.storage.absent import lacks_code, refuse
from badag_jax._src.utils.pytrees import Parts, PyTree

DEFAULT_MAX_STEPS = 10_000


@relaxed()
@on_automatic_axes(lambda problem, x0, **_: x0)
def solve(
    problem: Any,
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    method: Method | optax.GradientTransformation | Literal["auto"] = DEFAULT_METHOD,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    bounds: Any = None,
    penalty: Any = None,
    average: bool = False,
    noise: Any = 0.0,
    key: Any = 0,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    check_every: Any = None,
    history: bool | Callable[..., Any] = False,
    early_stopping: EarlyStopping | Literal[False] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: Any = None,
) -> Solution:
    """Minimises a function, starting from `x0`.

    The run is one compiled loop. It also works inside `jax.jit` and `jax.vmap`, and `jax.grad` can differentiate its
    `x` and `value`. Printing the result tells why the run stopped, and what to try if it did not converge.

    Args:
        problem: A function `fun(x, *args)` that returns one number, `Minibatches`, a `GradientOracle`, a built-in
            problem such as `LeastSquares`, or an object that follows `Problem`.
        x0: The starting point, as an array or any pytree of arrays. It is projected into the bounds.
        args: Further arguments of the function. Their arrays and floats reach it as JAX arrays.
        method: The default, `BAdag()`, is the paper's method. The others are `LBFGS()`, `Stochastic()`,
            `Accelerated()`, `AutoBAdag()` and `LineSearch()`, and `"auto"` chooses one that needs no tuning. Any optax
            optimiser is a method too. It has one block unless you pass `blocks`, and then each block has a state of
            its own.
        blocks: How the variables are split into blocks. `None` gives each leaf a block, or cuts a single array into at
            most ten, unless the method has a default of its own. An int cuts the flattened variables into that many
            equal blocks. `"layer"` puts leaves with the same parent together, and `"stacked"` makes a block of each
            index of the leading axis. A pytree prefix of x labels each subtree with an int, a string, or an int array
            that broadcasts to the leaf, and blocks follow the labels' order. Subtrees with the label `"stacked"` form
            one stack, whose blocks come last.
        rule: How the next block is chosen. `"cyclic"` goes through them in order, `"shuffled"` in a new order in each
            cycle, and `"uniform"` draws each independently. `"gauss_southwell"` takes the block with the largest
            gradient norm, for which it needs the full gradient. `Rule(choose)` is a rule of your own.
        bounds: A pair `(lower, upper)`. Each is `None`, a number, or a pytree prefix of x whose arrays broadcast.
            Infinite bounds and equal ones are allowed.
        penalty: A non-smooth term that is added to the objective, from `badag_jax.penalties` or your own. It applies
            to every leaf. A pytree prefix of x gives each subtree its own penalty, or `None`.
        average: Whether to return a running average of the iterates. That helps if the noise in the gradients does
            not vanish at the solution.
        noise: The level δ of simulated noise. Each entry of a gradient, and each function value, is multiplied by its
            own draw of 1 + δ·N(0, 1).
        key: An int or a JAX key. It seeds the random rules, the noise and a `GradientOracle`.
        tol: The run stops once the optimality (the gradient norm, projected if there are bounds or a penalty) is at
            most this. With 0, the run takes all `max_steps`. With neither this nor `rtol`, it stops once a check of
            the curvature finds a minimum, whatever the units of f and of x.
        rtol: The run stops once the optimality is at most this share of its first value. `LBFGS`, `Accelerated` and
            `Stochastic` also wait until x has stopped moving. If both tolerances are given, either is enough.
        max_steps: The largest number of steps, 10,000 by default. A step uses one gradient, of a block or of all
            variables.
        check_every: The number of steps between two tests of convergence. By default it is 20, an epoch of
            `Minibatches`, or 200 for `Alternating` with `tol=0` and neither a history nor early stopping. The start and
            the end are tested too. A test can cost a full gradient, so raise this for many blocks.
        history: Whether to record the step, the optimality and the value at each test. A function of x in its place
            also records what that returns, a number or a dict of numbers, in `metrics`.
        early_stopping: An `EarlyStopping`, to return the point of the best test in place of the last.
        progress: Whether to show a progress bar.
        time_limit: The run stops about this many seconds after the call began.
        checkpoint: The path of a file in which the run is kept. Repeating the call continues from that file.

    Returns:
        The answer `x`, its `value`, the `status` of the run, and a `state` from which `resume` can go on.

    Raises:
        TypeError: If an argument is of the wrong kind, or the function does not return one real number.
        ValueError: If an argument is out of range or cannot be used with this method, if the checkpoint belongs to
            another call, or if `progress`, `time_limit` or `checkpoint` is used inside a JAX transformation.
        Interrupted: On Ctrl-C. The exception holds the solution so far.
        OSError: If the checkpoint cannot be written. In mid-run, its `solution` is the run so far.

    Examples:
        >>> import badag_jax as bj
        >>> sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0, 0.0, 0.0], bounds=(None, [1, 5, 5]))
        >>> print(sol.status == bj.Status.CONVERGED, sol.x.round(3))
        True [1. 2. 2.]
    """
    call = checked_call(
        problem,
        args,
        max_steps=max_steps,
        history=history,
        early_stopping=early_stopping,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
    )
    x = for_each_shard(call, starting_point(problem, x0), (method, bounds, penalty, noise, key, tol, rtol, check_every))
    settings, oracle = chosen_settings(
        call,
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
    prepared = prepare(
        call, x, settings, runs=1, automatic=tol is None and rtol is None, noise=settings.noise, oracle=oracle
    )
    return run(call, prepared, start(x, settings, units_of(problem, x, settings), prepared.checked))


@functools.partial(jax.jit, static_argnames="checked")
def start(x: PyTree, settings: Settings, units: Parts | None, checked: bool) -> Run:
    return first_run(first_state(x, settings, units), checked)


@relaxed()
@on_automatic_axes(lambda problem, state, **_: state.x)
def resume(
    problem: Any,
    state: State | Solution,
    *,
    args: tuple[Any, ...] = (),
    method: Any = None,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    history: bool | Callable[..., Any] = False,
    early_stopping: EarlyStopping | Literal[False] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: Any = None,
    batch_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Solution:
    """Continues a run or a sweep from its state.

    The state holds the method, the blocks, the rule, the bounds, the penalty, the noise level, the key, the tolerances
    and `check_every`. It does not hold the problem, so `problem` and `args` must be passed again.

    Args:
        problem: The problem, as for `solve`.
        state: A solution or its `state`, or one from `load`, `init` or `update`.
        args: Further arguments of the function.
        method: For a run with an optax optimiser, another that takes over its state, such as the same one with a lower
            learning rate. For a sweep with a `grid` it is a function of its names. By default nothing changes.
        tol: A new absolute tolerance. Passing either tolerance replaces both of those in the state.
        rtol: A new relative tolerance. It still refers to the very first point of the run.
        max_steps: The largest number of further steps, 10,000 by default.
        history: Whether to record each test from `state` on, or a metric to record with it, as for `solve`.
        early_stopping: An `EarlyStopping`, whose best test so far stays if its quantity is the same. By default the
            state's own goes on, which needs its metric as `history` again. `False` drops it.
        progress: Whether to show a progress bar.
        time_limit: The run stops about this many seconds after the call began.
        checkpoint: The path of a file in which the run is kept.
        batch_size: For a sweep, the largest number of runs in progress at once.
        mesh: For a sweep, the devices to spread the runs over.

    Returns:
        A solution whose `steps` and `counts` include those before this call.

    Raises:
        TypeError: If `state` is neither.
        ValueError: If the state does not fit the problem, or if a single run is given `batch_size` or `mesh`.
        Interrupted: On Ctrl-C. The exception holds the solution so far.
        OSError: If the checkpoint cannot be written. In mid-run, its `solution` is the run so far.

    Examples:
        >>> import badag_jax as bj
        >>> def bowl(x):
        ...     return ((x - 2) ** 2).sum()
        >>> early = bj.solve(bowl, [0.0, 0.0, 0.0], max_steps=3)
        >>> print(early.x.round(3), bj.resume(bowl, early).x.round(3))
        [1. 1. 1.] [2. 2. 2.]
    """
    call = checked_call(
        problem,
        args,
        max_steps=max_steps,
        history=history,
        early_stopping=early_stopping,
        progress=progress,
        time_limit=time_limit,
        checkpoint=checkpoint,
        batch_size=batch_size,
        mesh=mesh,
    )
    state = as_state(state)
    if lacks_code(state):
        refuse()
    axes = state.steps.ndim
    if not axes and (mesh is not None or batch_size is not None):
        raise ValueError("`mesh` and `batch_size` divide the runs of a sweep, but `state` is a single run.")
    if own_bounds(problem) is not None and state.settings.box is None:
        raise ValueError(f"`state` has no bounds, but {type(problem).__name__} needs them: pass `bounds` to `init`.")
    x, settings = jax.tree.map(lambda leaf: _stand_in(leaf, axes), (state.x, state.settings))
    if method is not None:
        state = _with_optimiser(state, x, method)
    if isinstance(problem, BuiltIn):
        check_ties(settings.partition, problem._blocks(None, x)[1])
    every = state.settings.check_every
    settings = settings._replace(check_every=every if inputs.is_traced(every) else np.min(np.asarray(every)))
    goals = {} if tol is None and rtol is None else as_tolerances(tol, rtol)
    settings = settings._replace(rtol=state.settings.rtol)
    x = for_each_shard(call, variables_of(problem, varying(x, varying_axes(state.x))), (state, tol, rtol))
    prepared = prepare(
        call, x, settings, runs=state.steps.size, automatic=not goals, noise=state.settings.noise, resumed=True
    )
    return run(call, prepared, _restart(state, goals, prepared.checked))


def _with_optimiser(state: State, x: PyTree, method: Any) -> State:
    """`x` is shaped like the variables of one run."""
    old = state.settings.method
    cell = state.settings.cell
    if cell is not None and not callable(method):
        raise TypeError(f"`state` has a grid, so `method` must be a function that takes {', '.join(cell.names)}.")
    if cell is None:
        new = as_method(method)
    else:
        axes = {name: state.settings.given.restored(name, values) for name, values in cell.as_dict().items()}
        new = Untraced(method, cell.as_dict(), values_of(axes))
    remedy = "To change the method, start a new run from `state.x`."
    if not (isinstance(old, Optax) and isinstance(new, Untraced)):
        raise ValueError(f"`method` can only replace one optax optimiser with another. {remedy}")
    new = new.for_blocks(old.partition, x)
    if new.states != old.states:
        raise ValueError(f"`method` has another kind of state than the optimiser in `state`. {remedy}")
    new = new.for_runs(state.steps.shape)
    new.require_usable()
    take_over = Optax.taking_over
    for _ in state.steps.shape:
        take_over = jax.vmap(take_over)
    memory = take_over(new, jax.tree.leaves(state.x), state.memory)
    return state._replace(memory=memory, settings=state.settings._replace(method=new))


def _stand_in(leaf: Any, axes: int) -> np.ndarray:
    """Zeros with the shape and dtype that `leaf` has in one run."""
    return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[axes:])


@functools.partial(jax.jit, static_argnames="checked")
def _restart(state: State, goals: dict[str, jax.Array], checked: bool) -> Run:
    if state.steps.ndim:
        return jax.vmap(lambda one: _restart(one, goals, checked))(state)
    changes = {name: value.astype(state.settings.tol.dtype) for name, value in goals.items()}
    return first_run(state._replace(settings=state.settings._replace(**changes)), checked)
