"""States as files. `docs/checkpoint-format.md` specifies the names and the header."""

import pathlib
from typing import Any

import jax
import numpy as np

from badag_jax._src.blocks.own_rule import OWN, OwnSchedule, RememberingSchedule
from badag_jax._src.blocks.partition import Partition
from badag_jax._src.blocks.rules import Schedule, find_rule
from badag_jax._src.early_stopping import Best
from badag_jax._src.methods.alternating.method import Alternating
from badag_jax._src.methods.base import METHODS, Memory, Method
from badag_jax._src.methods.optimiser.method import Optax
from badag_jax._src.methods.schedules import RateSchedule
from badag_jax._src.penalties.base import PENALTIES, Term
from badag_jax._src.penalties.box import Box
from badag_jax._src.penalties.custom import Custom
from badag_jax._src.penalties.terms import Terms
from badag_jax._src.state import AsGiven, Cell, Settings, State, unknown_optimality
from badag_jax._src.storage import archive, trees
from badag_jax._src.storage.absent import Absent, AbsentRule
from badag_jax._src.storage.functions import (
    absent_optimiser,
    absent_updates,
    describe_optimiser,
    optimiser_from,
    rule_from,
    schedule_from,
    updates_from,
)
from badag_jax._src.training import ModelState, Training
from badag_jax._src.utils.folders import arrays_under, listed_under
from badag_jax._src.utils.pytrees import PyTree

_BEST = ("seen", "step", "value", "optimality")
_SETTINGS = ("key", "noise", "tol", "rtol", "check_every")


def encode(state: State) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    settings = state.settings
    partition = state.settings.partition
    method = state.settings.method
    header = {
        "version": archive.VERSION,
        "tree": trees.describe(state.x),
        "paths": trees.paths_of(state.x),
        "shapes": partition.shapes,
        "blocks": partition.count,
        "rule": settings.rule.name,
        "rule_reads": {"needs_norms": settings.rule.greedy, "has_memory": settings.rule.remembers},
        "method": type(method).__name__,
        "options": _describe_method(method),
        "penalties": None if settings.penalty is None else list(map(_describe_term, settings.penalty)),
        "average": settings.average,
        "given": settings.given.numbers,
        "scheduled": "schedule" in vars(method),
    }
    pairs = zip(partition.labels or (), partition.shapes, strict=False)
    labels = [np.broadcast_to(label, shape) if np.ndim(label) else label for label, shape in pairs]
    lists = {"x": jax.tree.leaves(state.x), "labels": labels, "average": state.average or []}
    lists |= {f"penalty/{index}": jax.tree.leaves(term) for index, term in enumerate(settings.penalty or ())}
    lists |= {f"coordinates/{name}": parts for name, parts in state.memory.coordinates.items()}
    lists |= {
        "schedule/memory": getattr(state.schedule, "memory", []),
        "rates": jax.tree.leaves(vars(method).get("schedule")),
    }
    lists |= {} if settings.box is None else settings.box._asdict()
    arrays = {f"{name}/{index}": part for name, parts in lists.items() for index, part in enumerate(parts)}
    arrays |= {"steps": state.steps, "values": state.values, "first_optimality": state.first_optimality}
    arrays |= {name: getattr(settings, name) for name in _SETTINGS}
    arrays |= {f"schedule/{name}": array for name, array in state.schedule._asdict().items() if name != "memory"}
    arrays |= {f"blocks/{name}": array for name, array in state.memory.blocks.items()}
    shared = {} if state.memory.shared is None else state.memory.shared
    arrays |= {f"shared/{name}": a for name, a in shared.items()} if isinstance(shared, dict) else {"shared": shared}
    if settings.cell is not None:
        header |= {"grid": settings.cell.names}
        arrays |= {f"grid/{name}": values for name, values in settings.cell.as_dict().items()}
    if state.training is not None:
        header |= {"model_state": _describe_model_state(state.training.model_state)}
        arrays |= {f"training/{name}": getattr(state.training, name) for name in Training._fields[1:]}
        arrays |= {f"model_state/{i}": array for i, array in enumerate(jax.tree.leaves(state.training.model_state))}
    if (best := state.best) is not None:
        header |= {"early_stopping": {"by": best.by, "maximize": best.maximize}, "best_metrics": list(best.metrics)}
        kept = {"x": best.x, "model_state": best.model_state, "metrics": best.metrics.values()}
        arrays |= {f"best/{name}/{i}": array for name, parts in kept.items() for i, array in enumerate(parts)}
        arrays |= {f"best/{name}": getattr(best, name) for name in _BEST} | {"patience": best.patience}
    if isinstance(method, Alternating):
        arrays |= {f"method/{index}": number for index, number in enumerate(method.numbers)}
    elif not isinstance(method, Optax):
        numbers = vars(method).keys() - {*method._static, "schedule"}
        arrays |= {f"method/{name}": getattr(method, name) for name in sorted(numbers)}
    return header, {name: np.asarray(array) for name, array in arrays.items()}


def decode(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, np.ndarray], like: PyTree) -> State:
    """The state, with NumPy leaves. Given no `like`, that of a whole solution has stand-ins for the user's code."""
    if any(jax.dtypes.canonicalize_dtype(a.dtype) != a.dtype for name, a in arrays.items() if name.startswith("x/")):
        raise ValueError(f"{path} holds 64-bit variables. First call `jax.config.update('jax_enable_x64', True)`.")
    try:
        return _decode(path, header, arrays, like)
    except KeyError as error:
        raise ValueError(f"{path} is damaged or from a newer badag_jax: {error} is missing or unknown.") from error


def _decode(path: pathlib.Path, header: dict[str, Any], arrays: dict[str, Any], like: PyTree) -> State:
    shapes = tuple(map(tuple, header["shapes"]))

    def per_leaf(name: str) -> list[Any]:
        return [arrays[f"{name}/{index}"] for index in range(len(shapes))]

    def under(folder: str) -> dict[str, Any]:
        return arrays_under(folder, arrays)

    given = like.settings if isinstance(like, State) else None
    terms = None if given is None else given.penalty
    trained = like.training.model_state if isinstance(like, State) and like.training is not None else None
    like = like.x if isinstance(like, State) else like
    bare = like is None and "solution" in header
    if header["version"] == 1:
        header = header | {"penalties": None, "average": False}
        first = unknown_optimality(per_leaf("x"), arrays["steps"].shape)
        arrays = arrays | {"rtol": np.zeros_like(arrays["tol"]), "first_optimality": first}
    labels = [label if label.ndim else int(label) for label in per_leaf("labels")] if under("labels") else None
    has_own_rule = header["rule"] == OWN
    reads = header.get("rule_reads", {"needs_norms": False, "has_memory": False})
    own_rule = AbsentRule(OWN, **reads) if bare else has_own_rule and rule_from(given, path, header)
    settings = Settings(
        partition=Partition(shapes, header["blocks"], labels),
        rule=own_rule if has_own_rule else find_rule(header["rule"]),
        method=_class_named(header["method"], given and given.method, METHODS)._of(
            **under("method"), **header["options"]
        ),
        penalty=header["penalties"] and _read_terms(path, header["penalties"], arrays, terms, bare),
        average=header["average"],
        given=AsGiven(header.get("given")),
        box=Box(per_leaf("lo"), per_leaf("hi")) if under("lo") else None,
        **{name: arrays[name] for name in _SETTINGS},
    )
    if names := tuple(header.get("grid", ())):
        settings = settings._replace(cell=Cell(names=names, values=tuple(arrays[f"grid/{name}"] for name in names)))
    if isinstance(settings.method, Optax):
        method = (
            absent_optimiser(header["options"], settings, header["paths"], header["version"] <= 5)
            if bare
            else optimiser_from(given, path, arrays, settings)
        )
        settings = settings._replace(method=method)
    if isinstance(settings.method, Alternating):
        absent = absent_updates(header["options"], listed_under("method", arrays))
        settings = settings._replace(method=absent if bare else updates_from(given, path, absent, settings))
    if header.get("scheduled"):
        numbers = listed_under("rates", arrays)
        rates = (
            RateSchedule(function=Absent(numbers=numbers)) if bare else schedule_from(given, path, numbers, settings)
        )
        settings = settings._replace(method=settings.method._replace(schedule=rates))
    kind: Any = OwnSchedule if has_own_rule else Schedule
    schedule = kind(*(arrays[f"schedule/{name}"] for name in kind._fields))
    if settings.rule.remembers:
        schedule = RememberingSchedule(**schedule._asdict(), memory=listed_under("schedule/memory", arrays))
    coordinates = dict.fromkeys(name.split("/")[0] for name in under("coordinates"))
    state = State(
        x=trees.structure(path, header, trees.stand_in(header) if bare else like).unflatten(per_leaf("x")),
        steps=arrays["steps"],
        values=arrays["values"],
        first_optimality=arrays["first_optimality"],
        average=per_leaf("average") if header["average"] else None,
        memory=Memory(
            {name: per_leaf(f"coordinates/{name}") for name in coordinates},
            under("blocks"),
            under("shared") or arrays.get("shared"),
        ),
        schedule=schedule,
        settings=settings,
    )
    if "early_stopping" in header:
        best = Best(
            **header["early_stopping"],
            **{name: arrays[f"best/{name}"] for name in _BEST},
            patience=arrays["patience"],
            x=per_leaf("best/x"),
            model_state=listed_under("best/model_state", arrays),
            metrics=dict(zip(header["best_metrics"], listed_under("best/metrics", arrays), strict=True)),
        )
        state = state._replace(best=best)
    if not under("training"):
        return state
    model_state = header["model_state"] and _read_model_state(path, header["model_state"], arrays, trained)
    return state._replace(training=Training(model_state, **under("training")))


def _class_named(name: str, like: Any, known: dict[str, Any]) -> Any:
    """A notebook may have defined several of that name, and the caller's is meant."""
    return type(like) if type(like).__name__ == name else known[name]


def _describe_method(method: Method) -> dict[str, Any]:
    if isinstance(method, Optax):
        return describe_optimiser(method)
    return {name: getattr(method, name) for name in method._static}


def _describe_model_state(state: ModelState | None) -> dict[str, Any] | None:
    if state is None:
        return None
    tree = state.structure.unflatten(state.arrays)
    return {"tree": trees.describe(tree), "paths": trees.paths_of(tree), "keys": state.key_kinds}


def _read_model_state(path: pathlib.Path, entry: Any, arrays: dict[str, Any], like: ModelState | None) -> ModelState:
    tree = trees.stand_in(entry) if like is None else like.structure.unflatten(like.arrays)
    structure = trees.structure(path, entry, tree)
    return ModelState(arrays=listed_under("model_state", arrays), structure=structure, key_kinds=tuple(entry["keys"]))


def _describe_term(term: Term | None) -> dict[str, Any] | None:
    if term is None:
        return None
    options = {name: getattr(term, name) for name in term._static}
    return {"kind": type(term).__name__, "options": options, "fields": sorted(vars(term).keys() - options.keys())}


def _read_terms(
    path: pathlib.Path, described: list[Any], arrays: dict[str, Any], like: Terms | None, bare: bool
) -> Terms:
    def read(index: int, entry: dict[str, Any]) -> Term:
        numbers = listed_under(f"penalty/{index}", arrays)
        own = like[index] if like and index < len(like) else None
        if entry["kind"] != Custom.__name__:
            fields = dict(zip(entry["fields"], numbers, strict=True))
            return _class_named(entry["kind"], own, PENALTIES)._of(**fields, **entry["options"])
        if bare:
            functions = {"traced_prox": Absent(numbers=numbers), "traced_value": Absent(numbers=[])}
            return Custom._of(**functions, **entry["options"])
        if own is None or _describe_term(own) != entry or len(jax.tree.leaves(own)) != len(numbers):
            raise ValueError(
                f"{path} was made with the penalty {entry['options']['name']}, whose code it does not hold. "
                "Pass `like=bj.init(x0, penalty=...)` with that penalty."
            )
        return jax.tree.structure(own).unflatten(numbers)

    return [entry and read(index, entry) for index, entry in enumerate(described)]
