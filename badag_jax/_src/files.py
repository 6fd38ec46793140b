"""`save` and `load`."""

from typing import Any

import jax
import numpy as np

from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.solution import History, Solution
from badag_jax._src.state import State, as_state, progress_of
from badag_jax._src.stopping.outcome import Notes
from badag_jax._src.storage import archive
from badag_jax._src.storage.code import code_of_state, differs
from badag_jax._src.storage.earlier import with_diagnosis, with_results
from badag_jax._src.storage.states import decode, encode
from badag_jax._src.tracing.context import tracing
from badag_jax._src.utils.folders import arrays_under, listed_under
from badag_jax._src.utils.pytrees import PyTree

_RESULTS = ("status", "optimality", "value")


@relaxed()
def save(path: Any, state: State | Solution) -> None:
    """Writes a solution, or only a state, to a file. An existing file is replaced whole or not at all.

    Args:
        path: Where to write. The file is a NumPy `.npz` archive, whatever its name.
        state: A whole `Solution`, with its history, metrics and grid. Or a state, as from `init` or `update`.

    Raises:
        TypeError: If `state` is neither, or if the call is inside `jax.jit` or `jax.vmap`.
        OSError: If the file cannot be written. Its own folder is made if need be, but none above that.

    Examples:
        >>> import os, tempfile, badag_jax as bj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bj.save(f"{folder}/run.npz", bj.init([3.0, -2.0], blocks=2))
        ...     print(os.listdir(folder))
        ['run.npz']
    """
    solution = state if isinstance(state, Solution) else None
    state = as_state(state) if solution is None else solution.state
    if tracing():
        raise TypeError("`save` writes a file, so it cannot be called inside `jit` or `vmap`.")
    header, arrays = encode(state) if solution is None else encode_solution(solution)
    entries = {name: code.entry for name, code in code_of_state(state).items()}
    archive.write(archive.as_path(path, "path"), header | {"code": entries}, arrays)


@relaxed()
def load(path: Any, like: PyTree = None) -> Any:
    """Reads a file that `save` or `checkpoint=` wrote, in this release or an earlier one.

    Args:
        path: The file.
        like: The user's code, which no file holds: a state or a solution with the same optax optimiser, schedule, rule
            or penalty of your own, and the same `blocks`. It can come from `init`, or from the call itself with
            `max_steps=0`. If only x has nodes other than dicts, lists and tuples, `x0` will do. A whole solution needs
            `like` only to be resumed. Without it, such an x is a dict of its arrays by their paths.

    Returns:
        The `Solution`, or the state if only that was saved. `resume` takes either. A checkpoint gives the solution so
            far, in which a run that was under way is `INTERRUPTED`.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is not from this library, has a newer format, or does not fit `like`, as
            when that has another learning rate.

    Examples:
        >>> import tempfile, badag_jax as bj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bj.save(f"{folder}/run.npz", bj.init([3.0, -2.0], blocks=2))
        ...     print(bj.load(f"{folder}/run.npz").x)
        [ 3. -2.]
    """
    path = archive.as_path(path, "path")
    header, arrays = with_results(*archive.read(path))
    state = decode(path, header, arrays, like.state if isinstance(like, Solution) else like)
    for name, code in code_of_state(state).items():
        if differs(code, header.get("code", {}).get(name), arrays):
            change = " To change it, load with the old one and pass the new one to `resume`." * (name == "method")
            raise ValueError(f"The `{name}` of `like` is not the one that {path} was made with.{change}")
    return _solution(jax.device_put(state), header, arrays) if "solution" in header else jax.device_put(state)


def encode_solution(solution: Solution) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = encode(solution.state)
    folders: dict[str, dict[Any, Any]] = {
        "results": {name: getattr(solution, name) for name in _RESULTS},
        "answer": dict(enumerate(jax.tree.leaves(solution._answer))),
        "history": {} if solution.history is None else solution.history._asdict(),
        "metrics": dict(enumerate((solution.metrics or {}).values())),
        "notes": solution._notes._asdict(),
    }
    arrays |= {f"{folder}/{name}": np.asarray(a) for folder, held in folders.items() for name, a in held.items()}
    return header | {"solution": {"metrics": list(solution.metrics or ())}}, arrays


def _solution(state: State, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Solution:
    answer, history = listed_under("answer", arrays), arrays_under("history", arrays)
    if "call" in header and header["version"] <= 5:
        answer = _answer_of(state)
    fields = arrays_under("results", arrays) | {
        "history": History(**history) if history else None,
        "_answer": jax.tree.structure(state.x).unflatten(answer) if answer else None,
    }
    if names := header["solution"]["metrics"]:
        fields["metrics"] = dict(zip(names, listed_under("metrics", arrays), strict=True))
    return Solution(
        state=state, **jax.device_put(fields), _notes=Notes(**with_diagnosis(arrays_under("notes", arrays)))
    )


def _answer_of(state: State) -> list[Any]:
    """For a checkpoint that lacks it. It is empty if it is the state's x."""

    def of_run(state: State) -> list[Any]:
        x, settings = jax.tree.leaves(state.x), state.settings
        answer = progress_of(settings, x, state.memory, state.average, settings.box).answer
        return [] if answer is x else answer

    for _ in state.steps.shape:
        of_run = jax.vmap(of_run)
    return of_run(state)
