"""Imports of optional dependencies."""

import importlib
from typing import Any


def need(module: str, extra: str) -> Any:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which comes with the `{extra}` extra: "
            f"run `pip install '.[{extra}]'` in a checkout of badag_jax."
        ) from error
