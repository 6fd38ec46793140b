"""`sweep`."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

from badag_jax._src import inputs
from badag_jax._src.auto import chosen_settings
from badag_jax._src.blocks.own_rule import Rule
from badag_jax._src.driver.call import checked_call, for_each_shard
from badag_jax._src.driver.prepare import prepare
from badag_jax._src.driver.run import run
from badag_jax._src.early_stopping import EarlyStopping
from badag_jax._src.grid import Grid, Variation
from badag_jax._src.jax_tools.flags import relaxed, users_flags
from badag_jax._src.jax_tools.randomness import wrap
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.loop.run import Run
from badag_jax._src.methods.base import Method
from badag_jax._src.problems.binding import starting_point, units_of
from badag_jax._src.solution import Solution
from badag_jax._src.solve import DEFAULT_MAX_STEPS, start
from badag_jax._src.state import DEFAULT_METHOD, AsGiven, Settings
from badag_jax._src.tracing.context import holds_tracers
from badag_jax._src.utils.pytrees import Parts, PyTree, is_leaf


@relaxed()
@on_automatic_axes(lambda problem, x0, **_: x0)
def sweep(
    problem: Any,
    x0: PyTree,
    *,
    seeds: Any = 10,
    noise: Any = 0.0,
    args: tuple[Any, ...] = (),
    method: Method | optax.GradientTransformation | Callable[..., Any] | Literal["auto"] = DEFAULT_METHOD,
    grid: Mapping[str, Any] | None = None,
    blocks: Any = None,
    rule: str | Rule = "cyclic",
    bounds: Any = None,
    penalty: Any = None,
    average: bool = False,
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = DEFAULT_MAX_STEPS,
    check_every: Any = None,
    history: bool | Callable[..., Any] = False,
    early_stopping: EarlyStopping | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: Any = None,
    batch_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Solution:
    """Runs `solve` for every combination of hyperparameters, noise level and seed, in one compiled loop.

    The run for seed s and level δ equals `solve(key=s, noise=δ)` up to rounding. So for one seed, all the cells of a
    grid see the same start, noise and random blocks. Each run stops on its own, and one that fails does not affect the
    others.

    Args:
        problem: The problem, as for `solve`. All runs share its data.
        x0: A starting point for all runs, or a function that makes one from `jax.random.key(seed)`.
        seeds: A number n, which stands for the seeds 0 to n - 1, or a list of ints.
        noise: One level of simulated noise, or a list of levels.
        args: Further arguments of the function.
        method: `"auto"`, a method or an optax optimiser, as for `solve`. The default is `BAdag()`. With a `grid` it is
            a function that returns a method or an optimiser, such as `optax.adam` or `BAdag` itself.
        grid: For some keyword arguments of that function, a list of numbers each. All their combinations are run.
        blocks: How the variables are split into blocks, as for `solve`.
        rule: How the next block is chosen, as for `solve`. `"cyclic"` is the fastest, since all runs share the block.
        bounds: A pair `(lower, upper)`, as for `solve`.
        penalty: A non-smooth term, as for `solve`.
        average: Whether each run returns a running average of its iterates.
        tol: The absolute tolerance, as for `solve`.
        rtol: The tolerance relative to each run's first optimality, as for `solve`.
        max_steps: The largest number of steps in each run, 10,000 by default.
        check_every: The number of steps between two tests of convergence, as for `solve`.
        history: Whether to record each test of each run, or a metric to record with it, as for `solve`.
        early_stopping: An `EarlyStopping`. Each run keeps its own best test, and stops on its own.
        progress: Whether to show a progress bar.
        time_limit: The sweep stops about this many seconds after the call began.
        checkpoint: The path of a file in which the sweep is kept. Repeating the call continues from that file,
            also with more seeds, noise levels or values in the grid.
        batch_size: The largest number of runs in progress at once, which bounds the memory. By default it is all.
        mesh: The devices to spread the runs over. Each gets a copy of the data.

    Returns:
        A solution in which every array has leading axes: those of the grid in their order, then noise, then seed.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If an argument is out of range, or if the runs would not fit in memory.
        Interrupted: On Ctrl-C. The exception holds all runs so far.

    Examples:
        >>> import badag_jax as bj
        >>> runs = bj.sweep(lambda x: (x**2).sum(), [3.0, 4.0], seeds=5, noise=[0.0, 0.3])
        >>> print(runs.x.shape, (runs.status == bj.Status.CONVERGED).all())
        (2, 5, 2) True
        >>> import optax
        >>> rates = {"learning_rate": [0.1, 0.5, 2.0]}
        >>> runs = bj.sweep(lambda x: (x**2).sum(), [3.0, 4.0], seeds=5, method=optax.sgd, grid=rates, max_steps=3)
        >>> print(runs.x.shape, runs.best().table()["learning_rate"])
        (3, 1, 5, 2) [0.5]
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
    levels = _levels(noise)
    seeds = _seeds(seeds)
    cells = None if grid is None else Grid(method, grid)
    call = call if cells is None else call._replace(factory=method)
    method = method if cells is None else cells.first_method()
    # An Equinox module is callable too, but it is not a leaf.
    drawn = callable(x0) and (is_leaf(x0) or isinstance(x0, jax.tree_util.Partial))

    def draw(key_data: Any) -> PyTree:
        key = wrap(key_data)
        with users_flags():
            x = x0(key)
        return starting_point(problem, x)

    x = draw(inputs.as_key_data(seeds[0])) if drawn else starting_point(problem, x0)
    x = for_each_shard(call, x, (seeds, levels, method, bounds, penalty, tol, rtol, check_every))
    settings_with = functools.partial(
        chosen_settings,
        call,
        x,
        levels,
        blocks=blocks,
        rule=rule,
        bounds=bounds,
        penalty=penalty,
        average=average,
        key=0,
        tol=tol,
        rtol=rtol,
        check_every=check_every,
    )
    settings, oracle = settings_with(method=method)
    given = AsGiven({"noise": levels} | ({} if cells is None else cells.axes))
    settings = settings._replace(method=settings.method.for_a_sweep(), given=given)
    runs = len(levels) * len(seeds)
    if cells is not None:
        settings = settings._replace(cell=cells.first_cell)
        runs *= cells.size
    prepared = prepare(
        call, x, settings, runs=runs, automatic=tol is None and rtol is None, noise=levels, oracle=oracle
    )
    variation = cells and cells.variation(settings.method, lambda m: settings_with(method=m)[0].method.for_a_sweep())
    units = units_of(problem, x, settings)
    keys = (
        jax.vmap(inputs.as_key_data)(seeds) if inputs.is_traced(seeds) else np.stack([*map(inputs.as_key_data, seeds)])
    )
    if drawn and (call.traced or holds_tracers((x, keys))):
        x = jax.vmap(draw)(keys)
    elif drawn:
        # One by one, so that the function may use NumPy.
        starts = [x] + [draw(key) for key in keys[1:]]
        x = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
    return run(call, prepared, _start_all(x, settings, units, keys, levels, variation, drawn, prepared.checked))


@functools.partial(jax.jit, static_argnames=("drawn", "checked"))
def _start_all(
    x: PyTree,
    settings: Settings,
    units: Parts | None,
    keys: jax.Array,
    levels: jax.Array,
    variation: Variation | None,
    drawn: bool,
    checked: bool,
) -> Run:
    def start_one(x: PyTree, key: jax.Array, level: jax.Array, variation: Variation | None) -> Run:
        own = settings if variation is None else variation.applied_to(settings)
        return start(x, own._replace(key=key, noise=level), units, checked)

    start_many = jax.vmap(jax.vmap(start_one, (0 if drawn else None, 0, None, None)), (None, None, 0, None))
    for _ in settings.grid_names:
        start_many = jax.vmap(start_many, (None, None, None, 0))
    return start_many(x, keys, levels, variation)


def _levels(noise: Any) -> Any:
    levels = inputs.as_numbers(noise, "noise")
    if levels.ndim > 1 or levels.size == 0:
        raise ValueError(f"`noise` must be one level or a non-empty list of levels, not of shape {levels.shape}.")
    if inputs.is_traced(levels):
        return jnp.atleast_1d(levels).astype(float)
    return np.array([inputs.as_scalar(level, "noise") for level in np.atleast_1d(levels)])


def _seeds(seeds: Any) -> Any:
    if isinstance(seeds, numbers.Real):
        seeds = range(int(inputs.as_count(seeds, "seeds", least=1)))
    elif not isinstance(seeds, range):
        given = seeds
        seeds = inputs.as_numbers(seeds, "seeds")
        if seeds.ndim != 1 or (seeds.size and not jnp.issubdtype(seeds.dtype, jnp.integer)):
            raise TypeError(f"`seeds` must be a count or a list of ints, not {given!r}.")
        seeds = seeds if inputs.is_traced(seeds) else seeds.tolist()
    if len(seeds) == 0:
        raise ValueError("`seeds` is empty.")
    return seeds
