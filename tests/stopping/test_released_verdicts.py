"""Runs end as they did in released commits, wherever those were right."""

import numpy as np
import pytest

import badag_jax as bj
from tests.released_runs import RUNS, recorded, run

pytestmark = pytest.mark.usefixtures("without_x64")

RECORDED = {version: recorded(version) for version in ("0.2.0", "0.3.0", "0.4.0")}
CUT_OFF = "CONVERGED far from the minimum: the first optimality counted a slope that was cut off"
ENDLESS = "it met `rtol`, but waited without end for x to settle"
LEFT_OUT = {
    ("0.2.0", "BAdag; box; rtol=1e-3"): "MAX_STEPS at the minimum: its test depended on the units of f",
    ("0.3.0", "BAdag; steep bound; rtol=1e-4"): CUT_OFF,
    ("0.3.0", "BAdag; steep penalty; rtol=1e-4"): CUT_OFF,
    ("0.3.0", "AutoBAdag; steep bound; rtol=1e-4"): CUT_OFF,
    ("0.3.0", "AutoBAdag; steep penalty; rtol=1e-4"): CUT_OFF,
    ("0.3.0", "AutoBAdag; diabetes; rtol=1e-2"): CUT_OFF,
    ("0.3.0", "Accelerated; built-in; tol=0 max_steps=2000 then rtol=1e-4"): "STALLED at the minimum",
    ("0.3.0", "Accelerated; network; rtol=1e-2"): ENDLESS,
    ("0.3.0", "Accelerated; network; rtol=1e-2 max_steps=200"): ENDLESS,
    ("0.3.0", "Accelerated; nmf; rtol=1e-4"): ENDLESS,
}
FALLING = {"BAdag": 1.3, "AutoBAdag": 1.05, "Accelerated": 3}
"""By method, how far above the recorded value a run may end if it has not reached a minimum."""


def test_every_run_is_recorded():
    assert list(RECORDED["0.3.0"]) == list(RECORDED["0.4.0"]) == RUNS and set(RECORDED["0.2.0"]) < set(RUNS)
    assert all(name in RECORDED[version] for version, name in LEFT_OUT)


@pytest.mark.parametrize("name", RUNS)
def test_the_status_is_the_same_and_the_steps_are_alike(name):
    sol = run(name)
    kept = [table[name] for version, table in RECORDED.items() if name in table and (version, name) not in LEFT_OUT]
    statuses, steps, values = zip(*kept, strict=True)
    assert set(statuses) == {bj.Status(int(sol.status)).name}
    # Step counts vary with rounding, and so with the version of JAX. Only Accelerated may also wait for x to settle.
    waits = name.startswith("Accelerated") and "rtol" in name
    # And "auto" pays two gradients per variable for each round of its check.
    checks = 24 * name.startswith("auto")
    assert min(steps) / 3 <= sol.steps <= (3 * min(steps) + 500 if waits else 2 * max(steps) + 20 + checks)
    if sol.status == bj.Status.CONVERGED and None not in values:
        assert sol.value <= max(values) + 1e-3 * np.abs(values).max() + 1e-4 or "nmf" in name or "network" in name
    if "nmf" in name or "network" in name:
        # These runs end while f still falls, so rounding moves their values. The last release's is the one to keep.
        assert sol.value <= FALLING[name.split(";")[0]] * values[-1]
