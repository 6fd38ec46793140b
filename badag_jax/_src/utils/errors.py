"""Errors in the user's code keep their type, and gain a hint."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def noting(hint: str | Callable[[Exception], str | None]) -> Iterator[None]:
    """Adds the hint to any error, in its message if that is plain text, and raises the error again."""
    try:
        yield
    except Exception as error:
        if (note := hint if isinstance(hint, str) else hint(error)) is not None:
            if len(error.args) == 1 and str(error) == error.args[0]:
                error.args = (f"{error.args[0]}\n{note}",)
            else:
                error.add_note(note)
        raise
