"""Data that is held for one form of the step."""

import dataclasses
from typing import Any, ClassVar, Self, TypeVar

import jax

from badag_jax._src.blocks.layouts import Layout
from badag_jax._src.jax_tools.forms import Form
from badag_jax._src.utils.pytrees import Record

T = TypeVar("T")


class Arranged(Record):
    """Data that is held in the order of a layout. It is made for the branching form."""

    _static: ClassVar[tuple[str, ...]] = ("layout",)

    layout: Layout

    def straightened(self) -> Self:
        fields = in_form({name: field for name, field in vars(self).items() if name not in self._static}, Form.STRAIGHT)
        return self._replace(layout=dataclasses.replace(self.layout, form=Form.STRAIGHT), **fields)


def in_form(tree: T, form: Form) -> T:
    """`tree`, with all that is `Arranged` in it made ready for `form`."""

    def arranged(node: Any) -> bool:
        return isinstance(node, Arranged)

    if form.branches:
        return tree
    return jax.tree.map(lambda node: node.straightened() if arranged(node) else node, tree, is_leaf=arranged)
