"""What holds for every test. It must be a plugin, since the doctests lie outside the reach of `conftest.py`."""

import logging.handlers

import jax
import pytest


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem):
        item.add_marker(pytest.mark.everyday)


@pytest.fixture(autouse=True)
def _float32_every_day(request):
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("everyday") is None)


@pytest.fixture(autouse=True)
def fallbacks():
    """The traces that could not be read. A test that expects some must clear the list."""
    log, handler = logging.getLogger("badag_jax"), logging.handlers.BufferingHandler(10**6)
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    yield handler.buffer
    log.removeHandler(handler)
    assert not handler.buffer, handler.format(handler.buffer[0])
