"""From the user's tree of updates to the blocks of a call, each with its update made ready."""

import itertools
from typing import Any, NamedTuple

import jax

from badag_jax._src.blocks.partition import make_partition
from badag_jax._src.methods.alternating.function import form_of, traced_function
from badag_jax._src.methods.auto_badag import AutoBAdag
from badag_jax._src.methods.badag import BAdag
from badag_jax._src.methods.base import Method, Options
from badag_jax._src.methods.optimiser.method import Untraced
from badag_jax._src.methods.optimiser.on_block import is_optimiser
from badag_jax._src.tracing.callbacks import code_of
from badag_jax._src.tracing.traced import Tracing
from badag_jax._src.utils.errors import noting
from badag_jax._src.utils.pytrees import PyTree
from badag_jax._src.utils.subtrees import is_schedule


class Entry(NamedTuple):
    """A part of x, with what the user has given for it."""

    name: str
    update: Any
    tree: PyTree
    leaves: tuple[int, ...]


class Plan(NamedTuple):
    """All that is known of the updates without their code. The first three have an entry for each block."""

    leaves: tuple[tuple[int, ...], ...] = ()
    kinds: tuple[str, ...] = ()
    reads_gradient: tuple[bool, ...] = ()
    frozen: tuple[int, ...] = ()
    """These leaves are labelled as a part of block 0, and held by their bounds."""
    bounded: bool = False
    args: str = "()"
    """The form of the `args` that the functions were traced with."""


def named_updates(updates: PyTree) -> tuple[dict[str, Any], Any]:
    """Returns them by the part of x that they are for, and the structure of their tree."""

    def is_entry(node: Any) -> bool:
        return node is None or isinstance(node, Method) or is_optimiser(node) or is_schedule(node)

    paths, structure = jax.tree.flatten_with_path(updates, is_entry)
    named = {f"x{jax.tree_util.keystr(path)}": update for path, update in paths}
    for name, update in named.items():
        is_function = is_schedule(update) and not isinstance(update, type)
        if not (update is None or is_function or is_optimiser(update) or isinstance(update, BAdag | AutoBAdag)):
            raise TypeError(
                f"The update of {name} must be a function, `bj.BAdag()`, `bj.AutoBAdag()`, an optax optimiser or None, "
                f"not {update!r}."
            )
    return named, structure


def entries_of(updates: PyTree, x: PyTree) -> list[Entry]:
    named, structure = named_updates(updates)
    try:
        trees = structure.flatten_up_to(x)
    except (ValueError, TypeError) as error:
        paths = [f"x{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(x)]
        causes = [f"there is no {name}" for name in named if not any(path.startswith(name) for path in paths)]
        causes += [f"{path} has no entry" for path in paths if not path.startswith(tuple(named))]
        cause = " and ".join(causes[:3]) or f"it is {structure} and they are {jax.tree.structure(x)}"
        raise ValueError(f"`updates` must be a pytree prefix of the variables, but {cause}.") from error
    places = itertools.count()
    return [
        Entry(name, update, tree, tuple(next(places) for _ in jax.tree.leaves(tree)))
        for (name, update), tree in zip(named.items(), trees, strict=True)
    ]


def made_ready(updates: PyTree, options: Options, in_grid: bool) -> tuple[list[Any], Plan]:
    """In a grid, every number of the user's is an input of its trace, so that all cells share one program."""
    entries = entries_of(updates, options.x)
    blocks = [
        entry for entry in entries if entry.update is not None and any(a.size for a in jax.tree.leaves(entry.tree))
    ]
    if not blocks:
        raise ValueError(f"`updates` freezes every block: {', '.join(entry.name for entry in entries)}.")
    _check_blocks(blocks, options)
    _check_penalties(entries, options)
    functions = [entry.update for entry in blocks if is_schedule(entry.update) and not is_optimiser(entry.update)]
    trace = Tracing(functions, options.x, "method", tuple(map(code_of, functions)), every_number=in_grid)

    def ready(entry: Entry) -> tuple[Any, bool]:
        update = (
            Untraced(lambda: entry.update, {}, every_number=in_grid) if is_optimiser(entry.update) else entry.update
        )
        if not isinstance(update, Method):
            return traced_function(trace, update, entry.name, options.x, entry.tree, options.args)
        with noting(f"It is the update of {entry.name}."):
            return update.configure(options._replace(x=entry.tree, blocks=1, penalty=False))[0], True

    made, reads_gradient = zip(*map(ready, blocks), strict=True)
    moving = {leaf for entry in blocks for leaf in entry.leaves}
    return list(made), Plan(
        leaves=tuple(entry.leaves for entry in blocks),
        kinds=tuple(type(update).__name__ for update in made),
        # Python calls an oracle outside JAX before it knows the block.
        reads_gradient=tuple(reads or options.on_host for reads in reads_gradient),
        frozen=tuple(leaf for entry in entries for leaf in entry.leaves if leaf not in moving),
        bounded=options.bounded,
        args=form_of(options.args if functions else ()),
    )


def _check_blocks(blocks: list[Entry], options: Options) -> None:
    if options.blocks is None:
        return
    labels, last = make_partition(options.blocks, options.x).blocks_of_leaf, -1
    for entry in blocks:
        own = {label for leaf in entry.leaves for label in labels[leaf]}
        if len(own) > 1 or min(own) <= last:
            raise ValueError(
                f"`blocks` contradict the `updates` of Alternating, in which {entry.name} is one block, after those "
                "before it. Leave `blocks` out."
            )
        last = min(own)


def _check_penalties(entries: list[Entry], options: Options) -> None:
    for entry in entries if options.terms else ():
        terms = [term for leaf in entry.leaves if (term := options.terms[leaf])]
        if terms and is_optimiser(entry.update):
            cause = "an optax optimiser has no proximal step"
        elif entry.update is None and not all(term._separable for term in terms):
            cause = "it is frozen"
        else:
            continue
        raise ValueError(f"`penalty` cannot be used on {entry.name}, since {cause}. Give None for that part of x.")
