import re
import socket

import jax
import jax.export
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import sparse

import badag_jax as bj
from badag_jax._src import solve
from badag_jax._src.loop import segments
from badag_jax._src.problems.binding import make_model
from tests.helpers import LABELS, X0, A, B, assert_close, assert_identical, output_of, python, squares


@pytest.mark.parametrize(("shape", "rule", "batch_size"), [((4,), "cyclic", None), ((2, 2), "uniform", 4)])
@pytest.mark.usefixtures("four_devices")
def test_a_sweep_over_devices_equals_one_devices(shape, rule, batch_size):
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)])
    options = {"seeds": 3, "noise": [0, 0.4], "rule": rule, "history": True}
    spread = bj.sweep(bj.LeastSquares(A, B), X0, mesh=mesh, batch_size=batch_size, **options)
    alone = bj.sweep(bj.LeastSquares(A, B), X0, **options)
    assert_identical(spread.history.step, alone.history.step)
    assert_close(spread.x, alone.x)


@pytest.mark.quick
@pytest.mark.usefixtures("four_devices")
def test_a_mesh_inside_jit():
    def run(x0, mesh=None):
        return bj.sweep(bj.LeastSquares(A, B), x0, seeds=5, noise=0.3, mesh=mesh).x

    assert_close(jax.jit(lambda x0: run(x0, jax.make_mesh((4,), ("runs",))))(X0), run(X0))


def by_rows(kind, *arrays):
    sharding = NamedSharding(jax.make_mesh((4,), ("rows",), axis_types=(kind,)), PartitionSpec("rows"))
    return [jax.device_put(array, sharding) for array in arrays]


TALL = np.tile(A, (140, 1)) + np.linspace(0, 1, 4200)[:, None]
BUILDERS = {
    "gram": lambda X, y: (bj.LeastSquares(X, y), ()),
    "logistic": lambda X, y: (bj.LogisticLSP(X, y), ()),
    "function": lambda X, y: (squares, (X, y)),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        pytest.param("logistic", AxisType.Explicit, marks=pytest.mark.quick),
        ("gram", AxisType.Auto),
        ("function", AxisType.Explicit),
    ],
)
def test_data_sharded_by_rows_is_never_gathered(name, kind, four_devices):
    def run(problem, args):
        return bj.solve(problem, X0, args=args, blocks=3, tol=0, max_steps=50)

    y = np.tile(LABELS, 140)
    problem, args = BUILDERS[name](*by_rows(kind, TALL, y))
    alone = run(*BUILDERS[name](TALL, y))
    assert_close(run(problem, args).x, alone.x)
    model, _ = make_model(problem, args, X0, alone.state.settings)
    assert all(not a.sharding.is_fully_replicated for a in jax.tree.leaves(model) if 4200 in np.shape(a))
    start = solve.start(X0, alone.state.settings, None, False)
    program = (
        jax.jit(lambda *args: segments.run_to_end(*args, None, None))
        .lower(model, start, np.int32(50))
        .compile()
        .as_text()
    )
    assert "all-reduce" in program and "all-gather" not in program and not re.search(r"[\[,]4200[\],]", program)


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [python("-m", "tests.host.distributed_worker", port, rank, tmp_path) for rank in range(2)]
    try:
        for worker in workers:
            output_of(worker, 150)
    finally:
        for worker in workers:
            worker.kill()
    problem = bj.LogisticLSP(A[:28], LABELS[:28])
    runs, single = bj.sweep(problem, X0, seeds=3, noise=[0, 0.3], max_steps=300), bj.solve(problem, X0, max_steps=300)
    first, second = (np.load(tmp_path / f"{rank}.npz") for rank in range(2))
    for result in (first, second):
        assert_close((result["sweep"], result["solve"]), (runs.x, single.x))
    assert first["stopped"] == second["stopped"]
    assert_close(bj.load(tmp_path / "sweep.npz").x, runs.x)


@pytest.mark.parametrize("name", ["gram", "logistic", "sparse", "nmf"])
def test_it_lowers_for_accelerators_without_callbacks_and_at_full_precision(name, without_x64):
    def run(X):
        problem, x0, method = {
            "gram": lambda: (bj.LeastSquares(X, B), X0, bj.BAdag()),
            "logistic": lambda: (bj.LogisticLSP(X, LABELS), X0, bj.LineSearch()),
            "sparse": lambda: (bj.LogisticLSP(sparse.csr_array(A), LABELS), X[0], bj.BAdag()),
            "nmf": lambda: (bj.HuberNMF(X * X), (A[:, :2], A[:2]), bj.AutoBAdag()),
        }[name]()
        return bj.sweep(problem, x0, seeds=2, noise=[0, 0.1], method=method, rule="shuffled", history=True).x

    text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(np.float32(A)).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback|stablehlo.(outfeed|send)", text)
    assert bool(products) == (name != "sparse") and all("[HIGHEST, HIGHEST]" in product for product in products)
