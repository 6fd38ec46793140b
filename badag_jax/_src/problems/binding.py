"""From whatever was passed as `problem` to a model."""

from typing import Any

import jax
from jax.tree_util import Partial

from badag_jax._src import inputs
from badag_jax._src.blocks.layouts import Flat, best_layout
from badag_jax._src.blocks.partition import Tie
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.jax_tools.sharding.manual import varying, varying_axes
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.block import BlockMethod
from badag_jax._src.problems.batches import Minibatch, MinibatchModel, model_state_of, of_leaves, traced_batches
from badag_jax._src.problems.found_product import keeping_the_product
from badag_jax._src.problems.generic import CachedModel, OracleModel, TracedModel, traced_model
from badag_jax._src.problems.host_oracle import is_host_oracle
from badag_jax._src.problems.minibatches import Minibatches
from badag_jax._src.problems.model import BuiltIn, Model, Objective, evaluate_built_in
from badag_jax._src.problems.protocol import CACHE_METHODS, GradientOracle
from badag_jax._src.problems.source import Source, check_args, is_object, on_device
from badag_jax._src.state import Settings, as_method, make_settings
from badag_jax._src.tracing.traced import Tracing
from badag_jax._src.utils.pytrees import Parts, PyTree


def starting_point(problem: Any, x0: PyTree) -> PyTree:
    inputs.refuse_statistics(x0)
    return variables_of(problem, x0)


def variables_of(problem: Any, x0: PyTree) -> PyTree:
    return inputs.as_variables(problem._variables(x0, "x0") if isinstance(problem, BuiltIn) else x0, "x0")


def own_bounds(problem: Any) -> Any:
    return getattr(problem, "bounds", None) if is_object(problem) else None


def workspace(problem: Any) -> int:
    """What a user's own code allocates is not known."""
    return problem._workspace() if isinstance(problem, BuiltIn) else 0


def settings_for(problem: Any, x: PyTree, args: Any, *, blocks: Any, bounds: Any, **options: Any) -> Settings:
    """`make_settings`, with what the problem has to say."""
    ties: list[Tie] = []
    if isinstance(problem, BuiltIn):
        blocks, ties = problem._blocks(blocks, x)
    cheap = problem._cheap_blocks if isinstance(problem, BuiltIn) else _has_cache(problem)
    all_bounds = (bounds, own_bounds(problem))
    options |= {"cheap_blocks": cheap, "values": not isinstance(problem, GradientOracle)}
    options |= {"costly_calls": is_host_oracle(problem)}
    if isinstance(options["method"], Alternating):
        check_args(args)
        options |= {"args": on_device(args, "args")}
    if isinstance(problem, Minibatches):
        options |= _on_minibatches(problem, options)
    return make_settings(x, blocks=blocks, ties=ties, all_bounds=all_bounds, **options)


def _on_minibatches(problem: Minibatches, options: dict[str, Any]) -> dict[str, Any]:
    """The defaults that are different there."""
    if not as_method(options["method"]).takes_samples:
        return {}
    defaults = {"check_every": problem.steps_per_epoch} | ({"tol": 0} if options["rtol"] is None else {})
    return {name: default for name, default in defaults.items() if options[name] is None}


def oracle_model(problem: Any, args: Any, x: PyTree, settings: Settings) -> TracedModel | None:
    """The model of a `GradientOracle` in JAX, which serves for any settings once it has their layout."""
    return _users_model(problem, args, x, settings) if isinstance(problem, GradientOracle) else None


def units_of(problem: Any, x: PyTree, settings: Settings) -> Parts | None:
    one_step = any(term and term._one_step for term in settings.penalty or ())
    if isinstance(problem, BuiltIn) and settings.method.uses_units and not one_step:
        return inputs.frozen(problem)._units(x)
    return None


def _has_cache(problem: Any) -> bool:
    missing = [name for name in CACHE_METHODS if not hasattr(problem, name)]
    if not is_object(problem) or len(missing) == len(CACHE_METHODS):
        return False
    if missing:
        raise TypeError(f"`problem` has part of a cache but lacks {' and '.join(f'`{name}`' for name in missing)}.")
    return True


def axes_of_runs(problem: Any, args: Any, x: PyTree, of_options: frozenset[Any]) -> frozenset[Any]:
    """The axes of a `shard_map` along which each shard has a run of its own.

    x must vary along them before the objective is differentiated, or JAX would sum the shards' gradients.
    """

    def of_objective(x: PyTree) -> frozenset[Any]:
        if isinstance(problem, BuiltIn):
            return varying_axes(problem.value(x))
        if isinstance(problem, Minibatches):
            batch = Minibatch([leaf[: problem.size] for leaf in jax.tree.leaves(problem.data)], no_key())
            state = jax.tree.leaves(model_state_of(problem))
            return varying_axes(of_leaves(problem, args, x)(jax.tree.leaves(x), state, batch))
        source = Source(problem, args)
        return varying_axes(source.value(x) if source.is_function else source.evaluate(x, no_key()))

    axes = of_objective(x) | varying_axes(x) | of_options
    if added := axes - varying_axes(x) - of_objective(varying(x, axes)):
        raise ValueError(
            f"`problem` is summed over the axes {sorted(added)} of this `shard_map`, so its shards share one run, but "
            "another argument differs between them. Pass the same options to all shards."
        )
    return axes


def make_model(
    problem: Any, args: Any, x: PyTree, settings: Settings, known: TracedModel | None = None, runs: int = 1
) -> tuple[Model, Objective]:
    """A model for the loop, which has no derivatives, and the objective, which has.

    `x` gives the structure, shapes and dtypes of one run's variables. `known` is a result of `oracle_model`, and
    `runs` are how many go at once.
    """
    if isinstance(problem, BuiltIn) and isinstance(args, tuple) and not args:
        ready = problem._ready(x)
        return inputs.frozen(ready)._model(x, settings), Partial(evaluate_built_in, ready)
    if isinstance(problem, Minibatches):
        return _minibatch_model(problem, args, x, settings)
    if known is None:
        model = _users_model(problem, args, x, settings)
    else:
        model = known._replace(layout=best_layout(settings.partition, jax.tree.leaves(x)))
    plain = inputs.frozen(model)
    in_blocks = isinstance(settings.method, BlockMethod) and settings.partition.count > 1
    cheaper = keeping_the_product(plain, jax.tree.leaves(x), runs) if in_blocks else None
    return cheaper or plain, model.evaluate


def _minibatch_model(problem: Minibatches, args: Any, x: PyTree, settings: Settings) -> tuple[Model, Objective]:
    if problem.model_state is not None and not settings.method.takes_samples:
        raise ValueError(
            f"`model_state` cannot be used with {type(settings.method).__name__}, which needs a loss that stays the "
            "same from step to step. Use `bj.BAdag()`, `bj.AutoBAdag()` or an optax optimiser."
        )
    batches = traced_batches(problem, args, x)
    if batches.reads_key and not settings.method.takes_samples:
        raise ValueError(
            f"`loss` uses its `key`, but {type(settings.method).__name__} needs a loss that stays the same from step "
            "to step, and would fit one draw. Use `bj.BAdag()`, `bj.AutoBAdag()`, `bj.Stochastic()` or an optax "
            "optimiser."
        )
    fields: Any = {"layout": best_layout(settings.partition, jax.tree.leaves(x)), "evaluate": inputs.frozen(batches)}
    return MinibatchModel(**fields) if settings.method.takes_samples else TracedModel(**fields), batches


def _users_model(problem: Any, args: Any, x: PyTree, settings: Settings) -> TracedModel:
    source = Source(problem, args)
    trace = Tracing((problem, args), x, "problem", source.code)
    leaves = jax.tree.leaves(x)
    if _has_cache(problem) and isinstance(settings.method, BlockMethod):
        if len({leaf.dtype for leaf in leaves}) > 1:
            raise TypeError(
                "`x0` must have one dtype in all leaves, because a cached problem indexes them as one vector."
            )
        return traced_model(CachedModel, source, trace, Flat(settings.partition), x)
    kind = OracleModel if isinstance(problem, GradientOracle) else TracedModel
    return traced_model(kind, source, trace, best_layout(settings.partition, leaves), x)
