"""From whatever was passed as `problem` to a model."""

from typing import Any

import jax

from badag_jax._src import inputs
from badag_jax._src.core import Settings
from badag_jax._src.layouts import Flat, best_layout
from badag_jax._src.problems import generic
from badag_jax._src.problems.model import BuiltIn, Model
from badag_jax._src.problems.protocol import CACHE_METHODS, GradientOracle, Problem
from badag_jax._src.pytrees import Attributes, Mixed, PyTree, is_leaf


def starting_point(problem: Any, x0: PyTree) -> PyTree:
    return inputs.as_variables(problem._variables(x0, "x0") if isinstance(problem, BuiltIn) else x0, "x0")


def own_bounds(problem: Any) -> Any:
    return getattr(problem, "bounds", None) if _is_object(problem) else None


def workspace(problem: Any) -> int:
    """What a user's own code allocates is not known."""
    return problem._workspace() if isinstance(problem, BuiltIn) else 0


def data_of(problem: Any, args: Any) -> Mixed:
    """The problem and its arguments, with every array a leaf."""
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, not {type(args).__name__}. For one argument write `args=(data,)`.")
    if isinstance(problem, GradientOracle):
        problem = problem.grad_fn
    elif _is_object(problem):
        if args:
            raise TypeError(
                f"`args` go to a function or a GradientOracle. {type(problem).__name__} holds its own data."
            )
        if is_leaf(problem) and hasattr(problem, "__dict__"):
            problem = Attributes(problem)
    elif not callable(problem):
        raise TypeError(
            "`problem` must be a function, a `GradientOracle`, or an object with the methods `value` and `gradient`, "
            f"not {type(problem).__name__}."
        )
    return Mixed((problem, args), _as_argument)


def _as_argument(leaf: Any) -> Any:
    return leaf if isinstance(leaf, float | complex) else inputs.as_numbers(leaf, "args")


def _is_object(problem: Any) -> bool:
    if isinstance(problem, type):
        raise TypeError(f"`problem` is the class {problem.__name__}: pass an instance of it.")
    # The first test is only a shortcut: `isinstance` is slow for a protocol.
    return hasattr(problem, "gradient") and isinstance(problem, Problem)


def make_model(problem: Any, args: Any, x: PyTree, settings: Settings) -> Model:
    """`x` gives the structure, shapes and dtypes of one run's variables."""
    if isinstance(problem, BuiltIn) and isinstance(args, tuple) and not args:
        return problem._model(x, settings)
    source = data_of(problem, args)
    # Once, so that NumPy data is not copied to the device again for every chunk of steps.
    source = source._replace(arrays=[a if isinstance(a, jax.Array) else jax.device_put(a) for a in source.arrays])
    leaves, treedef = jax.tree.flatten(x)
    layout = best_layout(settings.partition, leaves)
    if isinstance(problem, GradientOracle):
        if settings.method.max_values:
            raise TypeError(
                f"`method` {type(settings.method).__name__} needs function values, and a GradientOracle has none. "
                "Use `bj.BAdag()` or `bj.AutoBAdag()`."
            )
        return generic.OracleModel(layout=layout, treedef=treedef, source=source)
    if not _is_object(problem):
        return generic.FunctionModel(layout=layout, treedef=treedef, source=source)
    missing = [name for name in CACHE_METHODS if not hasattr(problem, name)]
    if len(missing) == len(CACHE_METHODS):
        return generic.ObjectModel(layout=layout, treedef=treedef, source=source)
    if missing:
        raise TypeError(f"`problem` has part of a cache but lacks {' and '.join(f'`{name}`' for name in missing)}.")
    if len({leaf.dtype for leaf in leaves}) > 1:
        raise TypeError("`x0` must have one dtype in all leaves, because a cached problem indexes them as one vector.")
    return generic.CachedModel(layout=Flat(settings.partition), treedef=treedef, source=source)
