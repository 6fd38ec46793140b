"""Where things were in earlier releases. A pickle names each class by its module, and must still find it."""

import sys

MODULES = {
    "box": "parts.box",
    "drivers.solution": "core.solution",
    "drivers": "calls",
    "methods": "parts.methods",
    "optax": "calls.optax",
    "partition": "parts.partition",
    "penalties": "parts.penalties",
    "rules": "parts.rules",
    "solution": "core.solution",
    "state": "core.state",
    "status": "parts.status",
}
"""From an old name to today's. A package takes all its modules along."""

CLASSES = {
    "core.Settings": "core.state",
    "core.State": "core.state",
    "drivers.solution.Status": "parts.status",
    "problems.sparse.SparseMatrix": "problems.sparse.matrix",
}
"""Those that left their module, and the one that they are in today."""


def answer_to_old_names() -> None:
    """Call this once the library is imported."""
    root = __package__ + "."
    loaded = {name.removeprefix(root): module for name, module in list(sys.modules.items()) if name.startswith(root)}
    for old, new in MODULES.items():
        for name, module in loaded.items():
            if f"{name}.".startswith(f"{new}."):
                sys.modules.setdefault(root + old + name.removeprefix(new), module)
    for old, new in CLASSES.items():
        place, _, name = old.rpartition(".")
        setattr(sys.modules[root + place], name, getattr(loaded[new], name))
