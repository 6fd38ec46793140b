"""Digests of traces and arrays, which are the same in any process.

A value's digest is made from its operation and the digests of its operands. So it does not depend on names, on the
order of independent lines, on dead code, on `jax.jit`, or on anything that the library wraps round the user's code.
"""

import enum
import hashlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from badag_jax._src.tracing.jax_core import jaxprs_in_params
from badag_jax._src.tracing.traced import Traced

PASSING_ON = ("copy", "device_put", "sharding_constraint", "reshard", "pvary")
"""Operations that leave the numbers as they are."""
NO_MATTER = ("name", "precision", "weak_type")
"""Parameters that do not change what is computed, apart from rounding."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def array_digest(array: Any) -> str:
    """An array that is spread over several processes is not gathered, so there its sharding counts too."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array_digest(jax.random.key_data(array))
    if isinstance(array, jax.Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        from jax.experimental import multihost_utils

        own = digest(*(array_digest(shard.data) for shard in array.addressable_shards))
        return array_digest(multihost_utils.process_allgather(np.frombuffer(own.encode(), np.uint8)))
    array = np.asarray(array)
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest(array.dtype.name, array.shape, content.hexdigest())


def trace_digests(traced: Traced, run_axes: int = 0) -> tuple[str, list[str]]:
    """That of what it computes, and those of the numbers that it reads. In a sweep, these have leading axes."""

    def of_runs(array: Any) -> str:
        runs = np.reshape(array, (-1, *array.shape[run_axes:])) if run_axes else [array]
        return digest(*dict.fromkeys(map(array_digest, runs)))

    scalars = (np.moveaxis(np.asarray(traced.scalars[name]), -1, 0) for name in sorted(traced.scalars))
    numbers = list(map(of_runs, itertools.chain(traced.arrays, *scalars)))
    jaxpr = traced.program.jaxpr
    known = ["reference"] * len(traced.program.references) + numbers
    arguments = map(str, range(len(jaxpr.constvars) + len(jaxpr.invars) - len(known)))
    return digest(*_results(jaxpr, [*known, *arguments])), [*numbers, *_literals(jaxpr)]


def _literals(jaxpr: Jaxpr) -> Iterator[str]:
    """Without those in jitted functions, which are mostly JAX's own."""
    for eqn in jaxpr.eqns:
        numbers = (_value(atom) for atom in eqn.invars if isinstance(atom, Literal))
        yield from (array_digest(number) for number in numbers if not np.isin(number, (0, 1)).all())
        for inner in jaxprs_in_params(eqn.params) if eqn.primitive.name != "jit" else ():
            yield from _literals(inner)


def _results(jaxpr: Jaxpr, inputs: Iterable[str]) -> list[str]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> str:
        return _constant(_value(atom)) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = list(map(read, eqn.invars))
        if name == "jit":
            inner = eqn.params["jaxpr"]
            results = _results(inner.jaxpr, [*map(_constant, inner.consts), *operands])
        elif name in PASSING_ON or (name == "convert_element_type" and _keeps_dtype(eqn)):
            results = operands
        else:
            params = [(key, _parameter(eqn.params[key])) for key in sorted(eqn.params) if key not in NO_MATTER]
            whole = digest(name, operands, params)
            results = [digest(whole, place) for place in range(len(eqn.outvars))]
        known.update(zip(eqn.outvars, results, strict=False))
    return list(map(read, jaxpr.outvars))


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _keeps_dtype(eqn: Any) -> bool:
    return bool(eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype)


def _constant(array: Any) -> str:
    return digest(array_digest(array))


def _parameter(value: Any) -> Any:
    """Functions, meshes and the like have no text that is the same in each process, and are left out."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr, constants = (value.jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else (value, ())
        arguments = map(str, range(len(jaxpr.constvars) + len(jaxpr.invars) - len(constants)))
        return _results(jaxpr, [*map(_constant, constants), *arguments])
    if isinstance(value, tuple | list):
        return list(map(_parameter, value))
    if isinstance(value, np.ndarray | jax.Array):
        return array_digest(value)
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, int | float | str | np.dtype | enum.Enum) else None
