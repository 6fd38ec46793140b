"""A plugin that shortens the suite, whose time is nearly all tracing and compilation."""

import functools
import gc
import os
import unittest.mock

import jax
import pytest

from badag_jax._src.driver.traced import run_whole
from badag_jax._src.jax_tools import forms
from tests import helpers

# Set XLA_FLAGS, even to nothing, to test XLA's own defaults.
NO_OPTIMISATIONS = (
    "--xla_backend_optimization_level=0 --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
)
if jax.__version_info__ < (0, 11):
    NO_OPTIMISATIONS += " --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", NO_OPTIMISATIONS)
# Tracing records a traceback per operation, and makes many small objects.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)

# If every core has a worker, XLA's threads gain nothing by waking each other across cores.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if os.environ.get("PYTEST_XDIST_WORKER_COUNT") == str(len(CORES)):
    os.sched_setaffinity(0, {CORES[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(CORES)]})


def with_room(call):
    """CPython maps and unmaps its stack in 16 kB pieces as tracing goes up and down. A large frame gets a large one."""
    return call()


with_room.__code__ = with_room.__code__.replace(co_stacksize=2**16)


def pytest_itemcollected(item):
    item.runtest = functools.partial(with_room, item.runtest)


@pytest.fixture(autouse=True)
def _keep_memory_in_bounds():
    yield
    if len(helpers.COMPILED) > 800:
        helpers.COMPILED.clear()
        jax.clear_caches()
        gc.unfreeze()
    # What outlives a test is mostly in JAX's caches, and no later collection need walk through it.
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module")
def cpu_form_only():
    """A traced call is traced again for accelerators. Tests of its numbers alone can spare themselves that."""
    with unittest.mock.patch.dict(forms.FORMS, {"default": forms.Form.BRANCHING}, clear=True):
        yield
    run_whole.clear_cache()
