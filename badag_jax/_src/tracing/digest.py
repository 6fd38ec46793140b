"""Digests of traces and arrays, which are the same in any process.

A value's digest is made from its operation and the digests of its operands. So it does not depend on names, on the
order of independent lines, on dead code, on `jax.jit` and `jax.checkpoint`, or on anything that the library wraps
round the user's code. A reference has the digest of the last operation that may have written to it.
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


def trace_digests(traced: Traced, run_axes: int = 0) -> tuple[str, str, list[str]]:
    """Those of what it computes, now and up to format version 5, and of each number that it reads.

    In a sweep, the numbers have leading axes.
    """

    def of_runs(array: Any) -> str:
        runs = np.reshape(array, (-1, *array.shape[run_axes:])) if run_axes else [array]
        return digest(*dict.fromkeys(map(array_digest, runs)))

    scalars = (np.moveaxis(np.asarray(traced.scalars[name]), -1, 0) for name in sorted(traced.scalars))
    numbers = list(map(of_runs, itertools.chain(traced.arrays, *scalars)))
    jaxpr = traced.program.jaxpr
    known = ["reference"] * len(traced.program.references) + numbers
    arguments = map(str, range(len(jaxpr.constvars) + len(jaxpr.invars) - len(known)))
    inputs = [*known, *arguments]
    return (
        digest(*_results(jaxpr, inputs, False)),
        digest(*_results(jaxpr, inputs, True)),
        [*numbers, *_literals(jaxpr)],
    )


def _literals(jaxpr: Jaxpr) -> Iterator[str]:
    """Without those in jitted functions, which are mostly JAX's own."""
    for eqn in jaxpr.eqns:
        numbers = (_value(atom) for atom in eqn.invars if isinstance(atom, Literal))
        yield from (array_digest(number) for number in numbers if not np.isin(number, (0, 1)).all())
        for inner in jaxprs_in_params(eqn.params) if eqn.primitive.name != "jit" else ():
            yield from _literals(inner)


def _results(jaxpr: Jaxpr, inputs: Iterable[str], former: bool) -> list[str]:
    """Those of its outputs, and then of the references among its inputs. The `former` digest follows only outputs."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> str:
        return _constant(_value(atom)) if isinstance(atom, Literal) else known[atom]

    def references(atoms: Any) -> list[Any]:
        return [atom for atom in atoms if isinstance(atom.aval, jax.ref.AbstractRef) and not former]

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        operands = list(map(read, eqn.invars))
        changed = [*eqn.outvars, *references(eqn.invars if name != "get" else ())]
        if name == "jit":
            inner = eqn.params["jaxpr"]
            results = _results(inner.jaxpr, [*map(_constant, inner.consts), *operands], former)
        elif name == "remat2" and not former:
            results = _results(eqn.params["jaxpr"], operands, former)
        elif name in PASSING_ON or (name == "convert_element_type" and _keeps_dtype(eqn)):
            results = operands
        else:
            params = [(key, _parameter(eqn.params[key], former)) for key in sorted(eqn.params) if key not in NO_MATTER]
            whole = digest(name, operands, params)
            results = [digest(whole, place) for place in range(len(changed))]
        known.update(zip(changed, results, strict=False))
    return list(map(read, [*jaxpr.outvars, *references(jaxpr.invars)]))


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def _keeps_dtype(eqn: Any) -> bool:
    return bool(eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype)


def _constant(array: Any) -> str:
    return digest(array_digest(array))


def _parameter(value: Any, former: bool) -> Any:
    """Functions, meshes and the like have no text that is the same in each process, and are left out."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr, constants = (value.jaxpr, value.consts) if isinstance(value, ClosedJaxpr) else (value, ())
        arguments = map(str, range(len(jaxpr.constvars) + len(jaxpr.invars) - len(constants)))
        return _results(jaxpr, [*map(_constant, constants), *arguments], former)
    if isinstance(value, tuple | list):
        return [_parameter(entry, former) for entry in value]
    if hasattr(value, "block_mappings") and not former:
        # The grid of a Pallas kernel.
        blocks = [(str(block.block_shape), block.index_map_jaxpr) for block in value.block_mappings]
        return _parameter((value.grid, blocks), former)
    if isinstance(value, np.ndarray | jax.Array):
        return array_digest(value)
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, int | float | str | np.dtype | enum.Enum) else None
