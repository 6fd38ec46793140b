"""The peer of `benchmarks.bare_loop` is a fair one, and a step holds no work that its run does not need."""

import functools

import numpy as np
import pytest

from benchmarks.bare_loop import CASES, Case, bare, inputs_of, ours
from benchmarks.tools import kernels
from tests.helpers import flatten


@pytest.mark.parametrize("case", [case for case in CASES if not case.noise and case.rule != "uniform"], ids=str)
@pytest.mark.everyday
def test_the_bare_loop_takes_the_same_steps(case, without_x64):
    found, expected = (flatten(run(case, 25, *inputs_of(case))) for run in (ours, bare))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("variant", "passes"), [("", 1), ("uniform", 2)])
def test_on_a_gpu_the_generator_runs_only_for_the_noise_and_a_random_rule(variant, passes, without_x64):
    case = Case(30, 1, 0.3, variant)
    step = kernels.lowered_for_a_gpu(functools.partial(ours, case, 100), *inputs_of(case)).step()
    # Threefry has twenty rounds. Newer releases of JAX drop the shift of the last, whose result is not used.
    assert step.count("shift-left") in (19 * passes, 20 * passes)
