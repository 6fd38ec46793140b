"""`save` and `load`."""

from typing import Any

import jax

from badag_jax._src.jax_tools.flags import relaxed
from badag_jax._src.state import State, as_state
from badag_jax._src.storage import archive
from badag_jax._src.storage.code import code_of_state, differs
from badag_jax._src.storage.states import decode, encode
from badag_jax._src.tracing.context import tracing
from badag_jax._src.utils.pytrees import PyTree


@relaxed()
def save(path: Any, state: State) -> None:
    """Writes the state of a run or a sweep to a file. An existing file is replaced whole or not at all.

    Args:
        path: Where to write. The file is a NumPy `.npz` archive, whatever its name.
        state: The `state` of a solution, or one from `init` or `update`.

    Raises:
        TypeError: If `state` is not a `State`, or if the call is inside `jax.jit` or `jax.vmap`.
        OSError: If the file cannot be written. Its own folder is made if need be, but none above that.

    Examples:
        >>> import os, tempfile, badag_jax as bj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     bj.save(f"{folder}/run.npz", bj.init([3.0, -2.0], blocks=2))
        ...     print(os.listdir(folder))
        ['run.npz']
    """
    state = as_state(state)
    if tracing():
        raise TypeError("`save` writes a file, so it cannot be called inside `jit` or `vmap`.")
    header, arrays = encode(state)
    entries = {name: code.entry for name, code in code_of_state(state).items()}
    archive.write(archive.as_path(path, "path"), header | {"code": entries}, arrays)


@relaxed()
def load(path: Any, like: PyTree = None) -> State:
    """Reads a state from a file that `save` or `checkpoint=` wrote, in this release or an earlier one.

    Args:
        path: The file.
        like: A pytree with the structure of x, such as `x0`, or a state. The file holds no code, so this is needed if x
            has nodes other than dicts, lists and tuples. For an optax optimiser, a schedule, or a rule or a penalty of
            your own, pass `init(x0, ...)` with them and with the run's `blocks`.

    Returns:
        The state, which `resume` takes.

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
    header, arrays = archive.read(path)
    state = decode(path, header, arrays, like)
    for name, code in code_of_state(state).items():
        if differs(code, header.get("code", {}).get(name), arrays):
            change = " To change it, load with the old one and pass the new one to `resume`." * (name == "method")
            raise ValueError(f"The `{name}` of `like` is not the one that {path} was made with.{change}")
    return jax.device_put(state)
