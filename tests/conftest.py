import contextlib
import gc
import os
import pathlib
import unittest.mock

import hypothesis
import jax
import pytest

from badag_jax._src.basics import forms
from badag_jax._src.host import kernel
from tests import helpers

os.environ.setdefault("MPLBACKEND", "agg")
# Nearly all of the suite's time is compilation, and these flags cut it to a third. The newest XLA rejects the first.
# Set XLA_FLAGS, even to nothing, to test XLA's own defaults.
FLAGS = ["cpu_use_fusion_emitters=false", "backend_optimization_level=0", "cpu_parallel_codegen_split_count=1"]
FLAGS += ["disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"]
os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in FLAGS[jax.__version_info__ >= (0, 11) :]))
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
# The rest is tracing, which records a traceback per operation and makes many small objects.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=12)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def without_x64():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["x64", "x32"])
def either_precision(request):
    if request.param == "x32":
        request.getfixturevalue("without_x64")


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
    kernel.run_traced.clear_cache()


@pytest.fixture
def real_data():
    if not pathlib.Path(os.environ.get("BADAG_DATA_DIR", "missing"), "mushrooms").exists():
        pytest.skip("BADAG_DATA_DIR does not hold the paper's data")


STRICT = {
    jax.debug_nans: True,
    jax.debug_infs: True,
    jax.debug_key_reuse: True,
    jax.numpy_rank_promotion: "raise",
    jax.numpy_dtype_promotion: "strict",
    jax.check_tracer_leaks: True,
    jax.default_prng_impl: "rbg",
}


@pytest.fixture(params=["default flags", "strict flags"])
def either_flags(request):
    """Runs a test again under JAX's debugging and strictness flags."""
    with contextlib.ExitStack() as stack:
        for flag, value in STRICT.items() if request.param == "strict flags" else ():
            stack.enter_context(flag(value))
        yield
