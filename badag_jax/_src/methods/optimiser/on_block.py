"""An optax optimiser as functions of one block's pieces, with its state as a list of arrays."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax

from badag_jax._src.jax_tools.flags import users_flags
from badag_jax._src.methods.optimiser.conventions import Named, Roles, roles_in
from badag_jax._src.methods.optimiser.store import Kind
from badag_jax._src.tracing.program import taken_as_keys
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.pytrees import Parts, PyTree

Factory = Callable[..., Any]
"""From hyperparameters, as keywords, to an optimiser."""


def is_optimiser(value: Any) -> bool:
    """`optax.MultiSteps` is no `GradientTransformation`, but acts as one."""
    return not isinstance(value, type) and all(callable(getattr(value, name, None)) for name in ("init", "update"))


def with_value(optimiser: Any, value: Any) -> Callable[..., Any]:
    """Its `update`, which is given the value of f only if it fails without. SAM's would fail with it."""

    def update(*args: Any) -> Any:
        try:
            return optimiser.update(*args)
        except (TypeError, ValueError):
            with contextlib.suppress(TypeError, ValueError):
                return optimiser.update(*args, value=value)
            raise

    return update


def by_path(tree: PyTree) -> Named:
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _is_key(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def _is_lookahead(node: Any) -> bool:
    return isinstance(node, optax.LookaheadState)


def _as_plain_arrays(state: PyTree) -> Named:
    return {name: jax.random.key_data(a) if _is_key(a) else a for name, a in sorted(by_path(state).items())}


class OnBlock:
    """The optimiser sees the tree of the variables, with `None` for the leaves outside the block.

    So masks and labels that go by a leaf's name still find it. `argument` is the optimiser's name in errors.
    """

    def __init__(self, factory: Factory, treedef: Any, leaves: tuple[int, ...], argument: str) -> None:
        self._factory = factory
        self._treedef = treedef
        self._leaves = leaves
        self._argument = argument

    def _tree(self, pieces: Parts) -> PyTree:
        own = dict(zip(self._leaves, pieces, strict=True))
        return self._treedef.unflatten(map(own.get, range(self._treedef.num_leaves)))

    def state_tree(self, hyperparameters: Named, x: Parts) -> PyTree:
        with self._users_code():
            return jax.tree.map(jnp.asarray, self._factory(**hyperparameters).init(self._tree(x)))

    def init(self, hyperparameters: Named, x: Parts) -> Parts:
        """The arrays of the state, sorted by name. Tracing this sets `kinds`, and must come before the other methods.

        Random keys are held as their words, since files and NumPy have no type for them.
        """
        tree = self.state_tree(hyperparameters, x)
        if any(map(_is_lookahead, jax.tree.leaves(tree, _is_lookahead))):
            raise TypeError(
                f"`{self._argument}` has `optax.lookahead` in it, which steps two copies of the parameters. Use it in "
                "a loop of your own, where it can wrap `bj.badag` or `bj.blockwise`."
            )
        self._structure = jax.tree.structure(tree)
        self._key_kinds = {name: jax.random.key_impl(a) if _is_key(a) else None for name, a in by_path(tree).items()}
        state = _as_plain_arrays(tree)
        self.kinds: tuple[Kind, ...] = tuple((name, a.shape, a.dtype.name) for name, a in state.items())
        return [a.astype(a.dtype) for a in state.values()]

    def roles(self, hyperparameters: Named, x: Parts) -> Roles:
        """Only its use tells a legacy key from a pair of counters."""
        keys = [name for name, kind in self._key_kinds.items() if kind is not None]
        tree = self._structure.unflatten(range(self._structure.num_leaves))
        roles = roles_in(tree, keys)
        if any(dtype == "uint32" and name not in roles.keys for name, _, dtype in self.kinds):
            state = [jax.ShapeDtypeStruct(shape, dtype) for _, shape, dtype in self.kinds]
            # `blockwise` may be given further arguments for it later.
            with contextlib.suppress(TypeError, ValueError):
                step = jax.make_jaxpr(lambda state, numbers, x: self.update(numbers, x, state, x, 1.0))
                used = taken_as_keys(step(state, hyperparameters, x).jaxpr)
                keys += [name for (name, _, _), is_key in zip(self.kinds, used, strict=False) if is_key]
        return roles_in(tree, keys)

    def update(
        self, hyperparameters: Named, gradient: Parts, arrays: Parts, x: Parts, value: Any
    ) -> tuple[Parts, Parts]:
        state = dict(zip(sorted(self._key_kinds), arrays, strict=True))
        before = self._structure.unflatten(
            state[name] if kind is None else jax.random.wrap_key_data(state[name], impl=kind)
            for name, kind in self._key_kinds.items()
        )
        with self._users_code():
            update = with_value(self._factory(**hyperparameters), value)
            updates, after = update(self._tree(gradient), before, self._tree(x))
        return self._like_gradient(updates, gradient), self._like_state(after, state)

    def _like_gradient(self, updates: PyTree, gradient: Parts) -> Parts:
        found = jax.tree.leaves(updates)
        shapes = [jnp.shape(leaf) for leaf in found]
        if shapes != [leaf.shape for leaf in gradient]:
            raise ValueError(
                f"`{self._argument}` returned updates of the shapes {shapes} for a gradient of the shapes "
                f"{[leaf.shape for leaf in gradient]}."
            )
        return [jnp.asarray(leaf).astype(like.dtype) for leaf, like in zip(found, gradient, strict=True)]

    def _like_state(self, after: PyTree, before: Named) -> Parts:
        found = _as_plain_arrays(jax.tree.map(jnp.asarray, after))
        for name in before | found:
            old = before.get(name)
            new = found.get(name)
            if old is None or new is None or old.shape != new.shape or not _same_kind(old, new):
                raise ValueError(
                    f"`{self._argument}` changes the structure, a shape or a dtype of its state in `update`, at "
                    f"state{name}. A compiled loop needs the same state at every step."
                )
        return [found[name].astype(old.dtype) for name, old in before.items()]

    @contextlib.contextmanager
    def _users_code(self) -> Iterator[None]:
        how = f"`{self._argument}` is given the variables' own tree, with `None` outside the block."
        try:
            with users_flags(), noting(lambda error: None if _wants_more(error) else how):
                yield
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"`{self._argument}` needs the value of a number that JAX has traced. The numbers of a `grid` "
                "cannot change the kind or the shapes of its state. Make a call for each such value."
            ) from error
        except TypeError as error:
            if not _wants_more(error):
                raise
            raise TypeError(
                f"`{self._argument}` needs more than gradients, parameters and the value, as a line search does: "
                f"{error}. Use an optimiser that does not, or `method=bj.LBFGS()` or `method=bj.LineSearch()`."
            ) from error


def _wants_more(error: Exception) -> bool:
    return "required keyword-only argument" in str(error)


def _same_kind(old: Any, new: Any) -> bool:
    """Whether `new` fits the dtype of `old`, apart from rounding."""
    kinds = (jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating)
    old_rank, new_rank = ([jnp.issubdtype(a.dtype, kind) for kind in kinds].index(True) for a in (old, new))
    return new_rank <= old_rank
