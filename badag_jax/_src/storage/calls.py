"""Whether a checkpoint was written by a call with the same arguments. `code.py` compares the functions among them."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from badag_jax._src.tracing.digest import array_digest, digest

File = tuple[dict[str, Any], dict[str, np.ndarray]]
"""A header and its arrays."""

DATA = "`problem` or `args`"
SEEDS = "`key` or `seeds`"
SETTINGS = {
    "`blocks`": (("blocks",), ("labels",)),
    "`rule`": (("rule",), ()),
    "`method`": (("method", "options", "scheduled"), ("method",)),
    "`bounds`": ((), ("lo", "hi")),
    "`penalty`": (("penalties",), ("penalty",)),
    "`average`": (("average",), ()),
    "`grid`": (("grid",), ("grid",)),
    SEEDS: ((), ("key",)),
    "`noise`": ((), ("noise",)),
    "`tol` or `rtol`": ((), ("tol", "rtol")),
    "`check_every`": ((), ("check_every",)),
    "`early_stopping`": (("early_stopping",), ("patience",)),
}
"""For each argument that a run keeps as it is, the entries of the header and the folders of arrays that hold it."""

FORMER_DEFAULT_TOL = 1e-5
"""What a call without a tolerance stored, up to format version 4. Such a run goes on with it."""


def describe_call(first: File, data: list[Any], history: Any, version: int) -> dict[str, str]:
    """The arguments that the state does not keep. `data` are the arrays and the plain values of the problem."""
    header, arrays = first
    start = [arrays[name] for name in sorted(arrays) if name.split("/")[0] in ("x", "steps")]
    in_order = (leaf if _is_plain(leaf) else array_digest(leaf) for leaf in data)
    return {
        "`x0`": _digest([header["paths"], header["shapes"]], start),
        "`history`": str(history),
        DATA: digest(*in_order) if version > 4 else _unordered_digest(data),
    }


def differences(stored: File, first: File, call: dict[str, str]) -> list[str]:
    """The arguments in which a call differs from the `stored` one, given the `first` state that it would write."""
    own = json.loads(json.dumps(first[0])), first[1]
    stored = _with_tolerances_of(own, stored)
    different = [name for name, places in SETTINGS.items() if not _same_setting(stored, own, *places)]
    different += [name for name in call if call[name] != stored[0]["call"][name]]
    # What is made from a differing argument is not to blame.
    other_runs = stored[1]["steps"].shape != own[1]["steps"].shape
    blameless = ["`x0`"] * (other_runs or SEEDS in different)
    blameless += ["`method`"] * ("`grid`" in different and stored[0]["method"] == own[0]["method"])
    if stored[0]["shapes"] != own[0]["shapes"]:
        return ["`x0`"]
    return [name for name in different if name not in blameless] or [SEEDS] * other_runs


def _with_tolerances_of(own: File, stored: File) -> File:
    """If neither call gave a tolerance, the numbers that stand for that do not count."""
    header, arrays = stored
    arrays = {"rtol": np.zeros_like(arrays["tol"])} | arrays
    former = header["version"] <= 4 and np.all(arrays["tol"] == arrays["tol"].dtype.type(FORMER_DEFAULT_TOL))
    none_given = header.get("no_tolerance") or np.all(arrays["rtol"] < 0) or (former and not arrays["rtol"].any())
    if np.all(own[1]["rtol"] < 0) and none_given:
        arrays |= {name: np.full_like(arrays[name], own[1][name].flat[0]) for name in ("tol", "rtol")}
    return header, arrays


def _same_setting(stored: File, own: File, entries: tuple[str, ...], folders: tuple[str, ...]) -> bool:
    same_runs = stored[1]["steps"].shape == own[1]["steps"].shape

    def facts(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Any:
        def values(name: str) -> list[str]:
            if same_runs or name.startswith("labels"):
                return [array_digest(arrays[name])]
            rows = arrays[name].reshape(arrays["steps"].size, -1)
            return list(dict.fromkeys(map(array_digest, rows)))

        # The options of an optax optimiser describe its code, which is compared apart.
        described = [header.get(name) or None for name in entries if (name, header["method"]) != ("options", "Optax")]
        return described, {name: values(name) for name in arrays if name.split("/")[0] in folders}

    return bool(facts(*stored) == facts(*own))


def _is_plain(leaf: Any) -> bool:
    return type(leaf) in (int, bool, str)


def _digest(facts: Any, arrays: list[np.ndarray]) -> str:
    whole = hashlib.sha256(json.dumps([facts, [[a.dtype.name, a.shape] for a in arrays]]).encode())
    for array in arrays:
        whole.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return whole.hexdigest()


def _unordered_digest(data: list[Any]) -> str:
    """That of format versions 1 to 4, which also leaves out sharded arrays."""
    arrays = [a for a in data if not _is_plain(a) and not (isinstance(a, jax.Array) and len(a.sharding.device_set) > 1)]
    each = sorted(_digest(None, [np.asarray(array)]) for array in arrays)
    return _digest([list(filter(_is_plain, data)), each], [])
