"""An optimiser for a grid whose numbers cannot be traced, as when an `if` reads one. Each value then has a branch."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.extend.core import Literal

from badag_jax._src import inputs
from badag_jax._src.methods.optimiser.on_block import Factory
from badag_jax._src.tracing.program import operations
from badag_jax._src.tracing.traced import Traced

MOST_CASES = 100
"""Each is compiled, and under `vmap` each is computed for every run."""

POWERS = ("pow", "integer_pow", "shift_left")

Axes = dict[str, list[Any]]
"""For some names of a grid, their values as Python numbers."""


def values_of(axes: Mapping[str, Any]) -> Axes:
    """The distinct values along each axis that is not traced."""
    return {name: np.unique(axis).tolist() for name, axis in axes.items() if not inputs.is_traced(axis)}


def factories(factory: Factory, axes: Axes) -> Iterator[tuple[Factory, bool]]:
    """`factory` with all its numbers traced, and then with more and more of them as they were given.

    Each comes with whether any integer is still traced.
    """
    for count in range(len(axes) + 1):
        for names in itertools.combinations(axes, count):
            if math.prod(len(axes[name]) for name in names) <= MOST_CASES:
                integers = any(isinstance(values[0], int) for name, values in axes.items() if name not in names)
                yield _by_cases(factory, {name: axes[name] for name in names}) if names else factory, integers


def may_overflow(traced: Traced) -> bool:
    """Whether it takes powers or products of integers, which in int32 are not what they are in Python."""

    def grows(eqn: Any) -> bool:
        only_signs = any(isinstance(atom, Literal) and np.all(np.abs(atom.val) == 1) for atom in eqn.invars)
        return eqn.primitive.name in POWERS or (eqn.primitive.name == "mul" and not only_signs)

    growing = filter(grows, operations(traced.program.jaxpr))
    return any(jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.signedinteger) for eqn in growing)


def _by_cases(factory: Factory, axes: Axes) -> Factory:
    def make(**numbers: Any) -> optax.GradientTransformation:
        case: Any = 0
        for name, values in axes.items():
            case = case * len(values) + jnp.argmax(numbers[name] == jnp.array(values, numbers[name].dtype))
        cases = [factory(**numbers | dict(zip(axes, each, strict=True))) for each in itertools.product(*axes.values())]

        def init(params: Any) -> Any:
            return lax.switch(case, [optimiser.init for optimiser in cases], params)

        def update(*args: Any, **more: Any) -> Any:
            return lax.switch(case, [functools.partial(optimiser.update, **more) for optimiser in cases], *args)

        return optax.GradientTransformationExtraArgs(init, update)

    return make
