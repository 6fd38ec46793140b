"""Counts what a call makes a device do: the kernels of its compiled programs, or the operations lowered for a GPU."""

import gc
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.backend import get_backend

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "call", "reshape", "broadcast"}
"""They launch nothing. A `reshape` or a `broadcast` that does has become a fusion by then."""
CONTROL = {"while", "conditional", "call"}


class Program:
    """The text of an HLO module, as each computation's instructions and the computations that those call."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[tuple[str, list[str]]]] = {}
        for entry, name, body in re.findall(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
            self._computations[name] = [self._instruction(line) for line in body.splitlines() if " = " in line]
            if entry:
                self._entry = name

    def _instruction(self, line: str) -> tuple[str, list[str]]:
        opcode, rest = re.findall(r" ([a-z][a-z\-]*)\((.*)", line.partition(" = ")[2])[0]
        names = re.findall(r"[\w.\-]+", rest.partition("), ")[2].partition("metadata=")[0])
        return opcode, [name for name in names if name in self._computations]

    def _within(self, names: list[str], fused: bool) -> Iterator[tuple[str, list[str]]]:
        for name in names:
            for opcode, called in self._computations[name]:
                yield opcode, called
                if fused or opcode in CONTROL:
                    yield from self._within(called, fused)

    def _launched(self, names: list[str]) -> list[str]:
        return [opcode for opcode, _ in self._within(names, fused=False) if opcode not in FREE]

    def whole(self) -> list[str]:
        return self._launched([self._entry])

    def step(self) -> list[str]:
        """That of the smallest loop that takes a root, as AdaGrad does. All the branches in it count."""
        loops = [called for opcode, called in self._within([self._entry], fused=False) if opcode == "while"]
        steps = [loop for loop in loops if any(opcode.endswith("sqrt") for opcode, _ in self._within(loop, fused=True))]
        return min(map(self._launched, steps), key=len, default=[])


def compiled_by(work: Callable[[], Any]) -> list[Program]:
    """All the programs that `work` needs."""
    jax.clear_caches()
    gc.collect()
    before = get_backend().live_executables()
    work()
    new = [each for each in get_backend().live_executables() if not any(each is old for old in before)]
    return [Program(each.hlo_modules()[0].to_string()) for each in new]


def lowered_for_a_gpu(work: Callable[..., Any], *args: Any) -> Program:
    """Before fusion, which needs the device's own compiler."""
    return Program(jax.jit(work).trace(*args).lower(lowering_platforms=("cuda",)).as_text("hlo"))
