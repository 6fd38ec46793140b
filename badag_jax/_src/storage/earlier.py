"""What trees that earlier releases stored lack, or hold differently. `moved.py` has where their classes were."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from badag_jax._src.blocks.layers import layer_labels
from badag_jax._src.blocks.partition import Partition, make_partition
from badag_jax._src.state import AsGiven, Settings, State, unknown_optimality
from badag_jax._src.status import Diagnosis, Status
from badag_jax._src.utils.pytrees import PyTree

Fields = dict[str, Any]


def _set_attributes(self: Any, fields: Fields) -> None:
    vars(self).update(fields)


def on_unpickling(kind: type, complete: Callable[[Fields], Fields]) -> None:
    """Lets `complete` turn the attributes in a pickle into today's."""
    restore = getattr(kind, "__setstate__", _set_attributes)
    kind.__setstate__ = lambda self, fields: restore(self, complete(fields))  # type: ignore[attr-defined]


def add_parameters(kind: type, **defaults: Any) -> None:
    """For instances that were pickled before they had these."""
    on_unpickling(kind, lambda fields: defaults | fields)


def with_diagnosis(notes: Fields) -> Fields:
    """Up to 0.6.0, a solution's notes said only whether f was flat at the answer."""
    if "flat" not in notes:
        return notes
    return {name: a for name, a in notes.items() if name != "flat"} | {
        "diagnosis": notes["flat"] * np.int32(Diagnosis.FLAT)
    }


def with_results(header: Fields, arrays: Fields) -> tuple[Fields, Fields]:
    """Up to version 5 a checkpoint held no solution. The value is known if its history reaches its last step."""
    if "call" not in header or "solution" in header:
        return header, arrays
    metrics = [name for name in arrays if name.startswith("metrics/")]
    steps, status, value = arrays["steps"], arrays["run/status"], np.full_like(arrays["tol"], np.nan)
    if "history/value" in arrays:
        last = arrays["history/step"] == steps[..., None]
        value = np.where(last.any(-1), np.sum(arrays["history/value"], -1, where=last), value)
    seconds, taken = arrays.get("run/time", (0, 0))
    results = {
        "results/status": np.where(status < 0, np.int32(Status.INTERRUPTED), status),
        "results/optimality": arrays["run/optimality"],
        "results/value": value,
        "notes/step_seconds": np.array(seconds / taken if taken else np.nan),
    }
    numbered = {f"metrics/{index}": arrays[name] for index, name in enumerate(metrics)}
    others = {name: array for name, array in arrays.items() if name not in metrics}
    names = [name.removeprefix("metrics/") for name in metrics]
    return header | {"solution": {"metrics": names}}, others | results | numbered


def complete_old_pickles(solution: type, notes: type, oracle: type) -> None:
    """It is handed the classes that lie above this package."""

    def of_settings(fields: Fields) -> Fields:
        return {"rtol": np.zeros_like(fields["tol"]), "penalty": None, "average": False, "given": AsGiven()} | fields

    def of_state(fields: Fields) -> Fields:
        first = unknown_optimality(fields["x"], np.shape(fields["steps"]))
        return {"first_optimality": first, "average": None} | fields

    def of_solution(fields: Fields) -> Fields:
        if (first := fields.pop("_began_at", None)) is not None:
            fields["_notes"] = notes(first)
        if "_notes" in fields and np.asarray(flat := fields["_notes"].diagnosis).dtype == bool:
            fields["_notes"] = fields["_notes"]._replace(**with_diagnosis({"flat": flat}))
        return {"value": np.full(np.shape(fields["status"]), np.nan), "_answer": None} | fields

    on_unpickling(Settings, of_settings)
    on_unpickling(State, of_state)
    on_unpickling(solution, of_solution)
    add_parameters(oracle, host=False)
    # It had a label for each entry, and a digest of those.
    on_unpickling(Partition, lambda fields: vars(Partition(fields["shapes"], fields["count"], fields["labels"])))


def blocks_of_stored_state(blocks: Any, count: int, x: PyTree) -> Any:
    """For an optax state of `count` blocks. Up to 0.5.0, `"layer"` made one block of all the layers of a flat dict."""
    if isinstance(blocks, str) and blocks == "layer" and make_partition(blocks, x).count != count:
        return jax.tree.structure(x).unflatten(layer_labels(x, by_keys=False))
    return blocks
