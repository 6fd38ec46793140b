"""`Minibatches`, as the user writes it. `batches.py` makes a model of it."""

from collections.abc import Callable
from typing import Any

import jax

from badag_jax._src import inputs
from badag_jax._src.jax_tools.flags import relaxed, users_flags
from badag_jax._src.utils.pytrees import Node, PyTree


class Minibatches(Node):
    """A loss that is a mean over rows of data, to be trained on a batch at each step.

    Each epoch is a new shuffle that depends only on the seed and the epoch, so all methods and all cells of a grid see
    the same batches. Rows that do not fill a last batch sit that epoch out. All the runs of a sweep share one copy of
    the data.

    A run is tested once an epoch. With no tolerance it takes all `max_steps`, and its history has the mean loss of the
    batches since the last entry, and no optimality. The solution's `value` and `optimality` are over all the data, and
    so is each test of a tolerance. `LBFGS` and `Accelerated` need exact gradients, so each of their steps reads all the
    data, and they stop as they do on a plain function.

    Args:
        loss: A function `loss(params, batch, key, *args)` that returns the mean loss of a batch. The key is new at each
            step, and is for dropout. With a `model_state` it is `loss(params, model_state, batch, key, *args)`, and
            returns the loss and the new state. In a pass over all the data, the last batch has the spare rows too.
        data: An array, or any pytree of arrays with equally many rows. A batch has the same structure.
        size: The number of rows in a batch.
        model_state: Any pytree of arrays that the model updates by itself, such as batch statistics. It changes once
            for each batch that is trained on, and never in a test. A metric gets it as its second argument, and the
            solution has the last one, which belongs to its `x`. Random keys in it differ from seed to seed. `LBFGS`,
            `Accelerated` and derivatives of the solution refuse it.

    Attributes:
        steps_per_epoch: The number of batches in an epoch.

    Raises:
        TypeError: If `loss` is not callable, or `data` or `model_state` holds anything but numbers. A call that uses
            the problem raises it too if `loss` returns something else than it should.
        ValueError: If the arrays differ in length, or have fewer rows than a batch. A call raises it too if `loss`
            sums over batches that differ in length, or uses its key with a method that needs exact gradients.

    Examples:
        >>> import numpy as np, badag_jax as bj
        >>> X = np.random.default_rng(0).normal(size=(100, 2))
        >>> def loss(w, batch, key):
        ...     return ((batch["X"] @ w - batch["y"]) ** 2).mean()
        >>> problem = bj.Minibatches(loss, {"X": X, "y": X @ [1.0, -2.0]}, 10)
        >>> print(bj.solve(problem, [0.0, 0.0], max_steps=20 * problem.steps_per_epoch).x.round(2))
        [ 1. -2.]
    """

    _static = ("loss", "size")

    @relaxed()
    def __init__(self, loss: Callable[..., Any], data: PyTree, size: int, model_state: PyTree = None) -> None:
        if not callable(loss):
            raise TypeError(f"`loss` must be a function (params, batch, key) -> value, not {type(loss).__name__}.")
        if inputs.is_traced(size):
            raise TypeError("`size` decides the shape of a batch, so it cannot be traced.")
        self.loss = loss
        self.size = int(inputs.as_count(size, "size", least=1))
        self.data = _as_arrays(data, "data")
        self.model_state = _as_arrays(model_state, "model_state")
        _check_rows(self.data, self.size)

    @property
    def steps_per_epoch(self) -> int:
        return len(jax.tree.leaves(self.data)[0]) // self.size

    def __repr__(self) -> str:
        return f"Minibatches({self.steps_per_epoch:,} batches of {self.size:,} in an epoch)"

    def _call(self, x: PyTree, state: PyTree, batch: PyTree, key: jax.Array, args: Any) -> tuple[jax.Array, PyTree]:
        """The loss and the next state, checked."""
        stateful = self.model_state is not None
        with users_flags():
            found = self.loss(x, *[state] * stateful, batch, key, *args)
        is_pair = isinstance(found, tuple | list) and len(found) == 2
        if is_pair and not stateful:
            raise TypeError(
                "`loss` must return one real number, not a pair. If the second is the model's new state, pass the "
                "first one as `model_state`."
            )
        if not stateful:
            return inputs.as_value(found, "loss"), None
        if not is_pair:
            raise TypeError("With a `model_state`, `loss` must return a pair: the loss, and then the new state.")
        value = inputs.as_value(found[0], "loss(...)[0]")
        leaves = inputs.as_next_state(found[1], self.model_state, "loss", "`model_state`")
        return value, jax.tree.structure(self.model_state).unflatten(leaves)


def _as_arrays(tree: PyTree, name: str) -> PyTree:
    def as_array(path: Any, leaf: Any) -> jax.Array:
        array = inputs.as_array(leaf, name + jax.tree_util.keystr(path))
        if isinstance(array, jax.Array):
            # A weak type would change after the first step.
            return array.astype(array.dtype) if jax.typeof(array).weak_type else array
        return inputs.to_device(array)

    return jax.tree.map_with_path(as_array, inputs.lists_to_arrays(tree))


def _check_rows(data: PyTree, size: int) -> None:
    shapes = {f"data{jax.tree_util.keystr(path)}": leaf.shape for path, leaf in jax.tree.leaves_with_path(data)}
    if not shapes:
        raise ValueError("`data` holds no array.")
    if single := [name for name, shape in shapes.items() if not shape]:
        raise ValueError(f"`{single[0]}` is a single number, and has no rows. Pass what all batches share in `args`.")
    (first, (rows, *_)), *others = shapes.items()
    for name, (own, *_) in others:
        if own != rows:
            raise ValueError(
                f"All of `data` must have equally many rows, but `{first}` has {rows:,} and `{name}` {own:,}."
            )
    if size > rows:
        raise ValueError(f"`size` is {size:,}, but `data` has only {rows:,} rows.")
