"""Where things were in earlier releases. A pickle names each class by its module, and must still find it."""

import sys
import types

MODULES = {
    "basics.forms": "jax_tools.forms",
    "basics.pytrees": "utils.pytrees",
    "box": "penalties.box",
    "calls.optax": "optax",
    "calls.solve": "solve",
    "calls.sweep": "sweep",
    "core.functions": "core",
    "core.solution": "solution",
    "core.state": "state",
    "core.storage": "storage.states",
    "drivers.solution": "solution",
    "drivers.solve": "solve",
    "drivers.sweep": "sweep",
    "forms": "jax_tools.forms",
    "layouts": "blocks.layouts",
    "methods.auto": "methods.auto_badag",
    "partition": "blocks.partition",
    "parts.box": "penalties.box",
    "parts.layouts": "blocks.layouts",
    "parts.methods": "methods",
    "parts.methods.auto": "methods.auto_badag",
    "parts.partition": "blocks.partition",
    "parts.penalties": "penalties",
    "parts.rules": "blocks.rules",
    "parts.status": "status",
    "rules": "blocks.rules",
}
"""From an old name to today's. A package takes all its modules along."""

CLASSES = {
    "core.Settings": "state",
    "core.State": "state",
    "drivers.solution.Status": "status",
    "problems.sparse.SparseMatrix": "problems.sparse.matrix",
}
"""Those that left their module, and the one that they are in today."""


def answer_to_old_names() -> None:
    """Call this once the library is imported."""
    root = __name__.removesuffix("storage.moved")
    loaded = {name.removeprefix(root): module for name, module in list(sys.modules.items()) if name.startswith(root)}
    for old, new in MODULES.items():
        # Python imports a module's package first, so one that is gone needs a stand-in.
        package = root + old.partition(".")[0]
        for name, module in loaded.items():
            if f"{name}.".startswith(f"{new}."):
                sys.modules.setdefault(root + old + name.removeprefix(new), module)
        sys.modules.setdefault(package, types.ModuleType(package))
    for old, new in CLASSES.items():
        place, _, name = old.rpartition(".")
        setattr(sys.modules[root + place], name, getattr(loaded[new], name))
