"""The interface between the loop and a problem."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from badag_jax._src.blocks.partition import Tie
from badag_jax._src.blocks.views import View
from badag_jax._src.jax_tools.batching import any_run, choose
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.jax_tools.randomness import no_key
from badag_jax._src.jax_tools.sharding import manual
from badag_jax._src.jax_tools.sharding.explicit import on_automatic_axes
from badag_jax._src.methods.moving import Change
from badag_jax._src.problems.arranged import Arranged
from badag_jax._src.state import Settings
from badag_jax._src.tracing.traced import Traced
from badag_jax._src.training import Training
from badag_jax._src.utils.pytrees import Node, Parts, PyTree

Objective = Callable[[Parts, jax.Array], tuple[jax.Array, Parts]]
"""A pytree that maps the leaves of x and a key to the value and the leaves of the gradient."""


class Refreshed(NamedTuple):
    cache: Any
    value: jax.Array
    gradient: Parts


class Model(Arranged):
    """A problem made ready for one partition. All variables and gradients here are in `layout`'s form.

    The defaults are those of a problem without a cache.
    """

    _static: ClassVar[tuple[str, ...]] = ("layout", "noisy")

    cached: ClassVar[bool] = False
    """Whether a cache is kept from step to step."""
    anchored: ClassVar[bool] = False
    """Whether a cache made at one point serves at any other, so that every check can renew it."""
    tests_its_cache: ClassVar[bool] = True
    """Whether a test reads a cache that drifts, as long as it cannot end the run."""
    has_values: ClassVar[bool] = True
    costly: ClassVar[bool] = False
    """Whether one gradient may take minutes."""

    metric: Traced | None = None
    """The user's, if the call records one."""

    args: Parts | None = None
    """The arrays of the call's `args`, if the method has updates that take them."""
    noisy: bool = True
    """Whether any run has simulated noise. Even factors of 1 take time to compile and to apply."""

    def during(self, training: Training | None) -> "Model":
        """With the `model_state` that a run on minibatches has reached."""
        return self

    def metrics_at(self, leaves: Parts) -> dict[str, jax.Array]:
        """Unlike the other methods, it takes the leaves of x."""
        return {} if self.metric is None else self.metric(leaves, [])

    @property
    def metric_names(self) -> list[str]:
        return [] if self.metric is None else self.metric.program.results.node_data()[1]

    @property
    def reads_key(self) -> bool:
        """Only a `GradientOracle` is given a key."""
        return not self.has_values

    @property
    def is_random(self) -> bool:
        """Whether its gradient depends on the key."""
        return False

    @property
    def may_be_random(self) -> bool:
        """Whether two gradients at one point can differ, as they also can if it calls Python or has a state."""
        nodes = jax.tree.leaves(self._replace(metric=None), is_leaf=lambda node: isinstance(node, Traced))
        return self.is_random or any(node.program.is_impure for node in nodes if isinstance(node, Traced))

    @property
    def rebuild_form(self) -> Form:
        """The form in which the cache is rebuilt after all blocks have moved."""
        return self.layout.form

    def value(self, x: Parts) -> jax.Array:
        """f(x), afresh."""
        raise NotImplementedError

    def cached_value(self, x: Parts, cache: Any) -> jax.Array:
        """f(x), with help from the cache."""
        return self.value(x)

    def refresh(self, x: Parts, key: jax.Array) -> Refreshed:
        """The cache, the value and the full gradient, all afresh."""
        return Refreshed(None, self.value(x), self.gradient(x, None, key))

    def cache_at(self, x: Parts) -> Any:
        """The cache alone, afresh. XLA drops the rest."""
        return self.refresh(x, no_key()).cache if self.cached else None

    @property
    def blocks_are_cheap(self) -> Any:
        """For the printout. NaN if a block costs less than a full gradient, but more than its share."""
        return self.cached

    @property
    def drifts(self) -> bool:
        return self.cached and not self.anchored

    def is_stale(self, scheduled: jax.Array) -> Any:
        """Whether a check renews the cache. One that drifts is costly, and is rebuilt only when that is `scheduled`."""
        return scheduled if self.drifts and self.tests_its_cache else True

    def renewed(self, cache: Any, stale: jax.Array, x: Parts, found: Any, found_at_x: bool) -> Any:
        """The cache for x after a check, which has `found` one at the point that it tested."""
        if self.drifts and not found_at_x:
            found = manual.cond(any_run(stale), lambda: self.cache_at(x), lambda: cache)
        return choose(stale, found, cache) if self.cached else cache

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        """The full gradient, with help from the cache."""
        raise NotImplementedError

    def gradient_in(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        """Shaped like x, with anything outside the block. By default XLA is left to drop what it can."""
        return self.gradient(x, cache, key)

    def block_gradient(self, x: Parts, cache: Any, view: View, key: jax.Array) -> Parts:
        """The part of that which `view` takes."""
        return view.take(self.gradient_in(x, cache, view, key))

    def move(self, x: Parts, cache: Any, change: Change) -> Any:
        """The cache after the `change` that gave `x`."""
        return cache

    def line(self, x: Parts, cache: Any, view: View, direction: Parts) -> Callable[[Any], jax.Array]:
        """t ↦ f(x + t·direction), where `t=None` stands for 0."""

        return lambda length: self.value(x if length is None else along(x, view, direction, length))

    def step_cost(self) -> float:
        """Roughly how many numbers one step reads."""
        partition = self.layout.partition
        data = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(self))
        return data / partition.count + 20 * partition.size + 1000


def along(x: Parts, view: View, direction: Parts, length: jax.Array) -> Parts:
    pairs = zip(view.take(x), direction, strict=True)
    return view.put(x, [(a + length.astype(v.dtype) * v).astype(a.dtype) for a, v in pairs])


class BuiltIn(Node):
    """One of the library's problems, which knows its own fastest model."""

    bounds: ClassVar[Any] = None
    _cheap_blocks: ClassVar[bool] = False
    """Whether an accelerated method is quicker with the default blocks than with one."""

    def value(self, x: Any) -> jax.Array:
        raise NotImplementedError

    def gradient(self, x: Any) -> Any:
        raise NotImplementedError

    def _variables(self, x: PyTree, name: str) -> PyTree:
        """`x` in the form that this problem takes, or an error that says what is wrong with its shape."""
        raise NotImplementedError

    def _ready(self, x: PyTree) -> "BuiltIn":
        """The problem as it is now, with any code of the user's traced."""
        return self

    def _blocks(self, blocks: Any, x: PyTree) -> tuple[Any, list[Tie]]:
        """The `blocks` argument as this problem reads it, and what they must not cut."""
        return blocks, []

    def _model(self, x: PyTree, settings: Settings) -> Model:
        raise NotImplementedError

    def _units(self, x: PyTree) -> Parts | None:
        """For each leaf, a unit for each coordinate such that the curvature is about even, if that is known."""
        return None

    def _workspace(self) -> int:
        """Roughly how many numbers one run needs besides its variables."""
        raise NotImplementedError


evaluation = on_automatic_axes(lambda self, x: x)
"""A decorator for a built-in problem's `value` and `gradient`."""


class PlainModel(Model):
    """A built-in problem without a cache, for when a step changes everything that one would hold."""

    problem: Any

    def value(self, x: Parts) -> jax.Array:
        return evaluate_built_in(self.problem, self.layout.unpack(x), no_key())[0]

    def gradient(self, x: Parts, cache: Any, key: jax.Array) -> Parts:
        return self.layout.pack(evaluate_built_in(self.problem, self.layout.unpack(x), key)[1])


def evaluate_built_in(problem: Any, leaves: Parts, key: jax.Array) -> tuple[jax.Array, Parts]:
    x = leaves if len(leaves) > 1 else leaves[0]
    return problem.value(x), jax.tree.leaves(problem.gradient(x))
