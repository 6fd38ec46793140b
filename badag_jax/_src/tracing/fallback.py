"""What this folder reads is not a stable interface. When that breaks, a call takes a plainer way."""

import functools
import logging
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger("badag_jax")


def or_else(fallback: Callable[..., T]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A decorator. If the function fails, `fallback` gets its arguments, and the cause goes to the debug log."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            try:
                return function(*args, **kwargs)
            except Exception:
                log.debug("%s failed, so a plainer way is taken.", function.__qualname__, exc_info=True)
            return fallback(*args, **kwargs)

        return guarded

    return decorate
