"""A plugin for the quick suite. It must be one, since the doctests lie outside the reach of `conftest.py`."""

import jax
import pytest


def pytest_itemcollected(item):
    if isinstance(item, pytest.DoctestItem):
        item.add_marker(pytest.mark.everyday)


@pytest.fixture(autouse=True)
def _float32_every_day(request):
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("everyday") is None)
