"""A checkpoint belongs to the traces of its call and to their numbers, and a write of it loses nothing."""

import concurrent.futures
import errno
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import badag_jax as bj
from badag_jax._src.host import watch
from badag_jax._src.storage import archive
from tests.helpers import assert_close, assert_identical, bowl, output_of, python

pytestmark = pytest.mark.usefixtures("without_x64")


def hinged(c):
    return {"problem": lambda x: jnp.sum((x - 5) ** 2 + jnp.maximum(x - c, 0) ** 2)}


def sharded(scale):
    if jax.device_count() < 2:
        pytest.skip("it needs two devices")
    rows = NamedSharding(jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,)), PartitionSpec("rows"))
    data = jax.device_put(np.float32([1, 2, 3, 9 * scale]), rows)
    return {"problem": lambda x, data: bowl(x) + jnp.sum(jnp.maximum(x[0] - data, 0) ** 2), "args": (data,)}


EDITS = {
    "schedule": (
        "method",
        lambda at: {"method": optax.sgd(optax.piecewise_constant_schedule(0.1, {at: 0.1}))},
        200,
        600,
    ),
    "inner rate": ("method", lambda rate: {"method": optax.MultiSteps(optax.adam(rate), 16)}, 0.1, 0.2),
    "use of the grid": (
        "method",
        lambda by: {"method": lambda wd: optax.adamw(0.1, weight_decay=wd / by), "grid": {"wd": [0, 0.1]}, "seeds": 1},
        2,
        100,
    ),
    "far term": ("problem", hinged, 4, 3),
    "function": (
        "problem",
        lambda f: {"problem": lambda x: bowl(x) + jnp.sum(f(x, 70.0) - 70)},
        jnp.maximum,
        jnp.logaddexp,
    ),
    "order of args": (
        "problem` or `args",
        lambda args: {"problem": bj.GradientOracle(lambda x, rng, a, b: a * (x - b), host=True), "args": args},
        (1.0, 5.0),
        (5.0, 1.0),
    ),
    "host oracle": ("problem", lambda c: {"problem": bj.GradientOracle(lambda x, rng: x - c, host=True)}, 4, 3),
    "sharded data": ("problem` or `args", sharded, 1, 2),
    "late rule": (
        "rule",
        lambda at: {"rule": bj.Rule(lambda key, step, count: (step + (step == at)) % count)},
        150,
        151,
    ),
    "metric": ("history", lambda c: {"history": lambda x: jnp.sum(x > c)}, 0.9, 0.95),
    "seeds": (
        "key` or `seeds",
        lambda seeds: {"seeds": seeds, "x0": lambda key: jax.random.normal(key, (2,))},
        [1],
        [2],
    ),
    "number of seeds": ("key` or `seeds", lambda seeds: {"seeds": seeds, "noise": [0, 0.1]}, 3, 2),
}


def run(options, path, steps=30):
    call = {"problem": bowl, "x0": np.zeros(2), "tol": 0, "max_steps": steps, "checkpoint": path} | options
    return (bj.sweep if "seeds" in call else bj.solve)(**call)


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_refused_by_name_and_the_same_call_goes_on(edit, tmp_path):
    name, make, before, after = EDITS[edit]
    run(make(before), tmp_path / "run")
    with pytest.raises(ValueError, match=f"with a different `{name}`\\. The file is unchanged"):
        run(make(after), tmp_path / "run")
    assert np.all(run(make(before), tmp_path / "run", 40).steps == 40)


@pytest.mark.parametrize("edit", ["schedule", "inner rate", "far term", "late rule"])
def test_under_another_jax_the_numbers_and_the_last_point_still_tell(edit, tmp_path, monkeypatch):
    name, make, before, after = EDITS[edit]
    run(make(before), tmp_path / "run", 200)
    monkeypatch.setattr(jax, "__version__", "9.9.9")
    with pytest.raises(ValueError, match=f"different `{name}`"):
        run(make(after), tmp_path / "run", 200)
    assert run(make(before), tmp_path / "run", 210).steps == 210


def test_a_file_without_digests_is_tried_at_its_last_point(tmp_path):
    run(hinged(4), path := tmp_path / "run", 200)
    header, arrays = archive.read(path)
    archive.write(path, header | {"code": {}}, arrays)
    with pytest.raises(ValueError, match="different `problem`"):
        run(hinged(3), path, 200)
    assert run(hinged(4), path, 210).steps == 210


def test_an_edit_that_computes_the_same_is_no_difference(tmp_path):
    def edited(x):
        jax.debug.callback(lambda x: None, x)
        return jax.jit(bowl)(x)

    run({}, tmp_path / "run")
    assert run({"problem": edited}, tmp_path / "run", 40).steps == 40


def all_edits(folder, steps):
    return [
        int(run(make(before), f"{folder}/{name}", steps).steps.max()) for name, (_, make, before, _) in EDITS.items()
    ]


@pytest.mark.slow
def test_an_unchanged_call_goes_on_in_a_new_process(tmp_path):
    all_edits(tmp_path, 30)
    script = (
        "import sys, jax; jax.config.update('jax_num_cpu_devices', 2); "
        "from tests.host.test_checkpoint_identity import all_edits; print(set(all_edits(sys.argv[1], 31)))"
    )
    assert "{31}" in output_of(python("-c", script, tmp_path))


def test_the_way_on_works_as_printed(tmp_path):
    x0, args = optax.ScaleByRmsState(np.zeros(2)), (2.0,)
    bj.solve(lambda x, c: jnp.sum((x.nu - c) ** 2), x0, args=(1.0,), max_steps=4, checkpoint=tmp_path / "run")
    names = {"problem": lambda x, c: jnp.sum((x.nu - c) ** 2), "x0": x0, "args": args}
    with pytest.raises(ValueError, match="To go on from it, call") as refusal:
        bj.solve(**names, checkpoint=tmp_path / "run")
    assert_close(eval(re.findall("`(bj.resume.*)`", str(refusal.value))[0], names | {"bj": bj}).x, [2, 2], 1e-4)


@pytest.mark.parametrize("saved", [False, True], ids=["checkpoint", "saved"])
def test_load_refuses_other_code(saved, tmp_path):
    def options(rate=0.1, shift=0):
        return {"method": optax.adam(rate), "blocks": 2, "rule": bj.Rule(lambda key, step, n: (step + shift) % n)}

    sol = run(options(), None if saved else tmp_path / "run")
    if saved:
        bj.save(tmp_path / "run", sol.state)
    for name, other in (("method", options(rate=0.2)), ("rule", options(shift=1))):
        with pytest.raises(ValueError, match=f"The `{name}` of `like` is not the one"):
            bj.load(tmp_path / "run", like=bj.init(np.zeros(2), **other))
    assert bj.load(tmp_path / "run", like=bj.init(np.zeros(2), **options())).steps == 30


def test_a_run_towards_zero_goes_on_as_if_unbroken(tmp_path):
    call = {"problem": lambda x: jnp.sum(x**2), "x0": [3.0, 4.0]}
    bj.solve(**call, max_steps=100, checkpoint=tmp_path / "run")
    assert_identical(bj.solve(**call, checkpoint=tmp_path / "run").state, bj.solve(**call).state)


def full_disk_after(writes, monkeypatch):
    def fsync(_, left=iter(range(writes))):  # noqa: B008
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("steps", [30, 10**9], ids=["at the end", "in mid-run"])
def test_a_failed_write_hands_over_the_run_so_far(steps, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "SAVE_SECONDS", 0 if steps > 30 else 1e9)
    full_disk_after(1, monkeypatch)
    with pytest.raises(OSError, match="No space") as failure:
        run({}, tmp_path / "run", steps)
    so_far = failure.value.solution
    assert so_far.steps > bj.load(tmp_path / "run").steps
    assert_identical(so_far.x, run({}, None, int(so_far.steps)).x)


@pytest.mark.parametrize("options", [{}, {"tol": None, "max_steps": 500}, {"tol": None, "method": "auto"}], ids=str)
def test_a_finished_run_is_returned_without_a_write(options, tmp_path, monkeypatch):
    first = run(options, tmp_path / "run")
    full_disk_after(0, monkeypatch)
    assert_identical(run(options, tmp_path / "run").x, first.x)


def test_a_drive_that_is_not_mounted_is_not_made(tmp_path):
    with pytest.raises(FileNotFoundError, match="mount its drive"):
        run({}, tmp_path / "drive/MyDrive/run.npz")
    assert not list(tmp_path.iterdir())


def test_writers_of_one_path_leave_each_other_alone(tmp_path):
    (old := tmp_path / f".run.{'0' * 32}.partial").touch()
    os.utime(old, (0, 0))
    states = [bj.init(np.full(100_000, float(number))) for number in range(4)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda state: bj.save(tmp_path / "run", state), states * 10))
    assert len(np.unique(bj.load(tmp_path / "run").x)) == 1 and os.listdir(tmp_path) == ["run"]
