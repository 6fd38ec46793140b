import contextlib
import os
import pathlib
import signal

import hypothesis
import jax
import pytest

pytest_plugins = ["tests.speed", "tests.everyday"]

os.environ.setdefault("MPLBACKEND", "agg")
if "JAX_NUM_CPU_DEVICES" not in os.environ:
    jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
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


@pytest.fixture
def four_devices():
    if jax.device_count() != 4:
        pytest.skip("it needs four devices")


@pytest.fixture
def real_data():
    if not pathlib.Path(os.environ.get("BADAG_DATA_DIR", "missing"), "mushrooms").exists():
        pytest.skip("BADAG_DATA_DIR does not hold the paper's data")


@pytest.fixture
def ctrl_c():
    """Python's own handler. A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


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
