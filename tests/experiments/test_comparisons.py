"""`tuned`, `summary` and `plot_convergence`, against pandas and SciPy."""

import colorsys
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import badag_jax as bj
from badag_jax import experiments as ex
from badag_jax._src.host import stopwatch
from tests.helpers import MINIMISER, A, B, assert_close, pick

PROBLEM = bj.LeastSquares(A, B)


def metric(x):
    distance = jnp.linalg.norm(x - MINIMISER)
    return {"distance": distance, "accuracy": 1 / (1 + distance)}


def sweep(method, grid, **call):
    shared = {"seeds": 4, "noise": [0.0, 2.0], "history": metric, "tol": 0, "max_steps": 200, "check_every": 10}
    return bj.sweep(PROBLEM, lambda key: jax.random.normal(key, (11,)), method=method, grid=grid, **shared | call)


@functools.cache
def runs():
    return {
        "SGD": sweep(optax.sgd, {"learning_rate": [0.001, 0.01, 1e3], "momentum": [0.0, 0.5]}),
        "bAdag": sweep(bj.BAdag, {"learning_rate": [0.03, 0.3, 3.0]}),
    }


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(("by", "maximize"), [("value", None), ("accuracy", True), ("accuracy", False)])
def test_tuned_keeps_the_cell_with_the_best_mean_at_each_noise_level(by, maximize):
    table = pd.DataFrame(runs()["SGD"].table())
    tuned = runs()["SGD"].tuned(by, maximize)
    assert tuned.x.shape == (2, 4, 11) and tuned.metrics["distance"].shape == (2, 4, 21)
    for noise, found in pd.DataFrame(tuned.table()).groupby("noise"):
        cells = table[(table.noise == noise) & (table.learning_rate < 1)].groupby(["learning_rate", "momentum"])
        best = cells.get_group(cells[by].mean().idxmax() if maximize else cells[by].mean().idxmin())
        pd.testing.assert_frame_equal(found.reset_index(drop=True), best.reset_index(drop=True))
    assert_close(tuned.tuned(by, maximize).x, tuned.x)


def test_a_lucky_seed_or_a_dead_run_does_not_win():
    sol = sweep(bj.BAdag, {"learning_rate": [0.03, 0.3, 3.0]}, noise=0.0)
    values = np.array([[[0.0, 9, 9, 9]], [[5, 5, 5, 5]], [[1, 1, 1, 1]]])
    sol = sol._replace(value=values, status=sol.status.at[2, 0, 3].set(bj.Status.NOT_FINITE))
    assert sol.best().table()["learning_rate"] == 0.03 and set(sol.tuned().table()["learning_rate"]) == {0.3}


def test_bad_tuning():
    sol = runs()["bAdag"]
    with pytest.raises(ValueError, match="`by` must be one of .*'accuracy'.* not 'loss'"):
        sol.tuned("loss")
    with pytest.raises(ValueError, match="`maximize` must be given"):
        sol.tuned("accuracy")
    for sliced in (pick(sol, slice(None), 0), pick(sol, 0, 0), jax.tree.map(lambda a: a[None], sol)):
        with pytest.raises(ValueError, match="needs the axes of a sweep"):
            sliced.tuned()


def test_the_summary_has_scipys_intervals():
    summary = ex.summary(runs())
    frame = pd.DataFrame(summary)
    assert len(frame) == 12 + 6 and frame.momentum[12:].isna().all() and (frame.runs == 4).all()
    for row in frame.itertuples():
        table = pd.DataFrame(runs()[row.name].table())
        own = table.query(f"learning_rate == {row.learning_rate} and noise == {row.noise}")
        own = own[own.momentum == row.momentum] if row.name == "SGD" else own
        assert row.died == (own.status == "NOT_FINITE").sum() == 4 * (row.learning_rate == 1e3)
        if row.died:
            assert row.value == np.inf and np.isnan(row.accuracy)
            continue
        expected = stats.ttest_1samp(own.accuracy, 0).confidence_interval(0.95)
        assert_close([row.accuracy, row.accuracy_low, row.accuracy_high], [own.accuracy.mean(), *expected])
        assert row.steps == row.steps_low == row.steps_high == 200
    lines = repr(summary).splitlines()
    assert len(lines) == 19 and "value_low" not in lines[0] and " ± " in lines[-1]
    assert summary._repr_html_().count("<tr>") == 19


def test_the_summary_of_one_run_and_of_bad_input():
    summary = ex.summary(bj.solve(PROBLEM, np.zeros(11)))
    assert summary["converged"] == 1 and np.isnan(summary["value_low"]) and "±" not in repr(summary)
    with pytest.raises(TypeError, match="`solutions` must be a solution or a dict.*list"):
        ex.summary([runs()["SGD"]])
    with pytest.raises(ValueError, match="'died' for two columns"):
        ex.summary(bj.solve(PROBLEM, np.zeros(11), history=lambda x: {"died": 0.0}))


def curves(axes):
    return {line.get_label(): line for line in axes.lines if not line.get_label().startswith("_")}


def test_a_method_has_a_hue_and_its_cells_have_shades():
    lines = curves(ex.plot_convergence(runs()).axes[0])
    colours = pd.DataFrame([(name[:3], *colorsys.rgb_to_hls(*line.get_color())) for name, line in lines.items()])
    assert colours.groupby(0)[1].agg(np.ptp).max() < 1e-6 < np.ptp(colours[1])
    assert all(shades.is_monotonic_decreasing and shades.is_unique for _, shades in colours.groupby(0)[2])


def test_the_scale_suits_the_quantity():
    scales = {"accuracy": "linear", "distance": "log", "value": "log", None: "log"}
    assert {name: ex.plot_convergence(runs(), quantity=name).axes[0].get_yscale() for name in scales} == scales


def test_the_band_is_the_interval_of_the_mean():
    tuned = runs()["bAdag"].tuned()
    axes = ex.plot_convergence({"bAdag": tuned}, quantity="accuracy", band="ci").axes[1]
    samples = np.asarray(tuned.metrics["accuracy"][1])
    assert_close(axes.lines[0].get_ydata(), samples.mean(axis=0))
    corners = axes.collections[0].get_paths()[0].vertices
    found = [extreme(corners[corners[:, 0] == 100, 1]) for extreme in (np.min, np.max)]
    assert_close(found, tuple(stats.ttest_1samp(samples[:, 10], 0).confidence_interval()))


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("tuned", [False, True])
def test_the_legend_hides_no_curve(own_axes, tuned):
    named = {name: sol.tuned() if tuned else sol for name, sol in runs().items()}
    ax = plt.subplots(1, 2, figsize=(7, 4), layout="constrained")[1] if own_axes else None
    figure = ex.plot_convergence(named, quantity="accuracy", ax=ax)
    figure.draw_without_rendering()
    (legend,) = figure.legends or [ax[1].get_legend()]
    box = legend.get_window_extent()
    assert len(legend.texts) == (2 if tuned else 9) and all(figure.bbox.contains(*corner) for corner in box.corners())
    assert not own_axes or figure is ax[0].figure
    for line in (line for axes in figure.axes for line in axes.lines):
        assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(box, filled=False)


def test_seconds_leave_out_compiling_and_are_shared_among_the_runs(monkeypatch, tmp_path):
    """On a clock at which a step of the batch takes one second, and compiling an hour."""
    clock, timed = [0.0], stopwatch.Stopwatch.timed
    monkeypatch.setattr(stopwatch, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))

    def on_that_clock(self, advance):
        def slow():
            before, steps = stopwatch._compilations[0], advance()
            clock[0] += steps + 3600 * (stopwatch._compilations[0] > before)
            return steps

        return timed(self, slow)

    monkeypatch.setattr(stopwatch.Stopwatch, "timed", on_that_clock)
    monkeypatch.setattr(stopwatch, "LEAST_STEPS", np.inf)
    for steps in (100, 200, 200):
        sol = sweep(bj.BAdag, {"learning_rate": [0.1]}, seeds=5, blocks=7, max_steps=steps, checkpoint=tmp_path / "run")
        line = ex.plot_convergence(sol.tuned(), against="seconds").axes[0].lines[0]
        assert_close(line.get_xdata(), np.arange(0, steps + 1, 10) / 10)
    assert clock[0] > 3600
    with pytest.raises(ValueError, match="has no times"):
        ex.plot_convergence(pick(sol, 0), against="seconds")


@pytest.mark.parametrize(
    ("call", "message"),
    [({"band": "std"}, "`band` must be one of"), ({"quantity": "loss"}, "'SGD'.* no recorded loss.*'accuracy'")],
)
def test_bad_plots(call, message):
    with pytest.raises(ValueError, match=message):
        ex.plot_convergence(runs(), **call)
    with pytest.raises(ValueError, match="each of the 2 noise levels, not 1"):
        ex.plot_convergence(runs(), ax=plt.gca())


def test_any_name_is_shown():
    sol = bj.solve(lambda x: ((x - 2) ** 2).sum(), [0.0], history=True)
    names = ["_base", "$5 run_$6", r"$\alpha$"]
    for figure in (
        ex.plot_convergence(dict.fromkeys(names, sol)),
        ex.plot_profiles({names[1]: dict.fromkeys(names, [1])}),
    ):
        figure.draw_without_rendering()
        assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_base", r"\$5 run_\$6", r"$\alpha$"]


def test_runs_that_agree_have_no_interval():
    sweep = bj.sweep(lambda x: 0.1 + x @ x, [0.0], seeds=3, max_steps=0)
    assert sweep.table()["value"].mean() != 0.1  # So the sum does round.
    summary = ex.summary(sweep)
    assert summary["value_low"] == summary["value"] == summary["value_high"] == 0.1 and "±" not in repr(summary)
