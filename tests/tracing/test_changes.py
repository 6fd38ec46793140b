"""Every call solves the problem as it is now, and compiles only if the computation is new."""

import dataclasses
import gc
import itertools
import runpy
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import badag_jax as bj
from badag_jax._src.host.compilation import accepted_options
from badag_jax._src.problems.binding import make_model
from badag_jax._src.tracing import program, sources
from tests.helpers import assert_close, compilations

CENTRE = 1.0
IN_PLACE = np.ones(2)
OPTIONS = {"method": bj.BAdag(3), "tol": 1e-4}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.quick
def test_a_changed_global(monkeypatch):
    def fun(x):
        return distance(x, CENTRE)

    for centre in (1.0, 5.0, -2):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        assert_close(bj.solve(fun, [0.0], **OPTIONS).x, centre, 1e-3)


@dataclasses.dataclass
class Holder:
    centre: object

    def __call__(self, x):
        return distance(x, self.centre)


class Deep:
    def __init__(self, holder):
        self.inner = types.SimpleNamespace(holders=[holder])

    def value(self, x):
        return self.inner.holders[0](x)

    def gradient(self, x):
        return jax.grad(self.value)(x)


class DeepAndCached(Deep):
    def make_cache(self, x):
        return x - self.inner.holders[0].centre

    def block_gradient(self, x, cache, indices):
        return 2 * cache[indices]

    def move_cache(self, x, cache, indices, step):
        return cache.at[indices].add(step)


def only_in_a_vjp(holder):
    flat = jax.custom_vjp(lambda x: jnp.sum(0 * x))
    flat.defvjp(lambda x: (flat(x), x), lambda x, scale: (scale * (x - holder.centre),))
    return flat


def only_in_a_jvp(holder):
    flat = jax.custom_jvp(lambda x: jnp.sum(0 * x))
    flat.defjvp(lambda x, dx: (flat(x[0]), jnp.sum((x[0] - holder.centre) * dx[0])))
    return flat


def only_in_jvps(holder):
    """Both the function and the wrapper of its rule are JAX's own."""
    flat = jax.custom_jvp(lax.erf)
    flat.defjvps(lambda dx, _, x: (x - holder.centre) * dx)
    return lambda x: jnp.sum(flat(x))


READERS = {
    "args": lambda holder: (lambda x, holder: holder(x), (holder,)),
    "callable": lambda holder: (holder, ()),
    "bound method": lambda holder: (holder.__call__, ()),
    "oracle": lambda holder: (bj.GradientOracle(lambda x, key: x - holder.centre), ()),
    "object": lambda holder: (Deep(holder), ()),
    "cached object": lambda holder: (DeepAndCached(holder), ()),
    "vjp": lambda holder: (only_in_a_vjp(holder), ()),
    "jvp": lambda holder: (only_in_a_jvp(holder), ()),
    "jvps": lambda holder: (only_in_jvps(holder), ()),
    "scan": lambda holder: (lambda x: lax.scan(lambda total, _: (total + holder(x), None), 0.0, length=2)[0], ()),
    "new jit": lambda holder: (lambda x: jax.jit(lambda x: holder(x))(x), ()),
}
CHANGES = st.tuples(
    st.sampled_from(["float", "array", "jax", "in place", "in place"]), st.sampled_from([-2.5, 0.5, 3.0])
)


@pytest.mark.parametrize("reader", READERS)
@given(changes=st.lists(st.tuples(CHANGES, st.sampled_from(["solve", "solve", "resume"])), min_size=2, max_size=5))
def test_any_sequence_of_changes(reader, changes):
    holder = Holder(np.ones(2))
    (problem, args), state = READERS[reader](holder), bj.init(np.ones(2), method=OPTIONS["method"])
    for (how, centre), driver in changes:
        if how == "in place" and isinstance(holder.centre, np.ndarray):
            holder.centre[:] = centre
        else:
            holder.centre = {"float": float, "jax": lambda c: jnp.full(2, c)}.get(how, lambda c: np.full(2, c))(centre)
        if driver == "resume":
            sol = bj.resume(problem, state, args=args, tol=1e-4)
        else:
            sol = bj.solve(problem, np.ones(2), args=args, **OPTIONS)
        assert sol.status == bj.Status.CONVERGED
        assert_close(sol.x, np.full(2, centre), 1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("reader", ["global", "args", "object", "vjp", "new jit"])
def test_a_write_in_place_is_seen_although_jax_remembers_the_array(reader, without_x64):
    IN_PLACE[:] = 1
    problem, args = (lambda x: distance(x, IN_PLACE), ()) if reader == "global" else READERS[reader](Holder(IN_PLACE))
    elsewhere = jax.jit(lambda x: x * IN_PLACE)
    elsewhere(jnp.ones(2))
    for centre in (2.0, -3.0):
        IN_PLACE[:] = centre
        assert_close(bj.sweep(problem, np.ones(2), args=args, seeds=1, **OPTIONS).x, np.full(2, centre), 1e-3)
        assert_close(bj.solve(distance, np.ones(2), args=(IN_PLACE,), **OPTIONS).x, np.full(2, centre), 1e-3)


def test_changed_code_is_seen():
    step = {"shape": jnp.square, "axis": 0}

    def fun(x):
        return jnp.sum(step["shape"](jnp.cumsum(x, step["axis"]) - 1))

    assert_close(bj.solve(fun, np.zeros((2, 2)), **OPTIONS).x, np.array([1, 1, 0, 0]), 1e-3)
    step["axis"] = 1
    assert_close(bj.solve(fun, np.zeros((2, 2)), **OPTIONS).x, np.array([1, 0, 1, 0]), 1e-3)
    step["shape"] = lambda r: jnp.square(r - 1)
    assert_close(bj.solve(fun, np.zeros((2, 2)), **OPTIONS).x, np.array([2, 0, 2, 0]), 1e-3)


@jax.custom_jvp
def ramp(x):
    return jnp.maximum(x, 0)


ramp.defjvps(lambda change, result, x: jnp.where(x > 0, change, 0))


def closure(seed, size=3, rule=True):
    data, weight = np.random.default_rng(seed).standard_normal((size, 3)), 2.5 + seed
    return lambda x: jnp.sum(jax.nn.softplus(data @ x)) + weight * jnp.sum(ramp(x) ** 2 if rule else x**2)


@pytest.mark.quick
@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit], ids=["plain", "jitted"])
def test_new_closures_compile_nothing(wrap):
    def run(seed):
        return bj.solve(wrap(closure(seed if wrap is not jax.jit else 0)), np.ones(3), max_steps=5)

    run(0)
    with compilations() as compiled:
        run(1)
    assert not compiled


def test_closed_over_data_is_not_compiled_in():
    data = np.random.default_rng(0).standard_normal((5000, 3))
    for fun in (lambda x: distance(data @ x, 1), jax.jit(lambda x: distance(data @ x, 1))):
        model, _ = make_model(fun, (), np.ones(3), bj.init(np.ones(3)).settings)
        assert len(jax.jit(lambda model: model.value([jnp.ones(3)])).lower(model).as_text()) < data.size


def test_memory_stays_flat_over_new_closures():
    def after(seeds):
        for seed in seeds:
            fun = closure(seed, 100, rule=False)
            bj.solve(fun, np.ones(3), max_steps=1)
        last = weakref.ref(fun)
        del fun
        gc.collect()
        assert last() is None
        return len(jax.live_arrays()), len(gc.get_objects())

    arrays, objects = after(range(20))
    with compilations() as compiled:
        more_arrays, more_objects = after(range(300))
    assert not compiled and more_arrays <= arrays and more_objects < objects + 300


def test_a_checkpoint_sees_an_edit_that_changes_nothing_near_the_start(tmp_path):
    def run(centre):
        def fun(x):
            return jnp.sum(jnp.where(x < 2, -x, (x - centre) ** 2))

        return bj.solve(fun, [0.0], checkpoint=tmp_path / "run")

    assert_close(run(4.0).x, 4, 1e-4)
    with pytest.raises(ValueError, match="different `problem`"):
        run(5.0)


def test_a_write_deep_inside_a_large_object_is_seen(without_x64):
    centres = [[np.ones(1)] for _ in range(20_000)]
    elsewhere = jax.jit(lambda x: x * centres[10_000][0])
    elsewhere(1.0)
    for centre in (2.0, 3.0):
        centres[10_000][0][:] = centre
        assert_close(bj.solve(lambda x: distance(x, centres[10_000][0]), [0.0], **OPTIONS).x, centre, 1e-3)


def test_args_reach_through_jaxs_own_caches(without_x64):
    centres = [np.ones(1) for _ in range(6000)]
    remembered, elsewhere = jax.checkpoint(distance), jax.jit(lambda x: x * centres[-1])
    elsewhere(1.0)
    for centre in (2.0, 3.0):
        centres[-1][:] = centre
        assert_close(bj.solve(remembered, [0.0], args=(centres[-1],), **OPTIONS).x, centre, 1e-3)


@pytest.mark.parametrize(
    "method", [bj.BAdag(), bj.AutoBAdag(), bj.LineSearch(), bj.Accelerated(), bj.LBFGS(), bj.Stochastic()], ids=repr
)
@pytest.mark.everyday
def test_a_first_call_compiles_the_loop_once(method, without_x64):
    # XLA's options are tried once in a process, with an empty program each.
    accepted_options()
    with compilations() as compiled:
        bj.solve(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(17), method=method)
    names = [details["fun_name"] for details in compiled]
    assert names.count("jit(advance)") == 1 and len(names) == len(set(names))


@pytest.mark.quick
def test_a_jitted_function_is_read_only_once(without_x64, monkeypatch):
    centre, described, describe = np.ones(2), [], program._describe_jaxpr

    @jax.jit
    def fun(x, shift):
        twice, _ = lax.scan(lambda total, _: (total + distance(x, 0 * x), None), 0.0, length=2)
        return twice / 2 + distance(x, centre + shift)

    assert_close(bj.solve(fun, np.zeros(2), args=(0.0,), **OPTIONS).x, [0.5, 0.5], 1e-3)
    monkeypatch.setattr(program, "_describe_jaxpr", lambda jaxpr: described.append(jaxpr) or describe(jaxpr))
    assert_close(bj.solve(fun, np.zeros(2), args=(2.0,), **OPTIONS).x, [1.5, 1.5], 1e-3)
    assert len(described) == 1 and len(list(sources._objects_behind(fun))) < 50


@pytest.mark.parametrize("folder", ["site-packages", "dist-packages", "my-packages"])
def test_the_search_for_arrays_skips_a_package_wherever_it_is_installed(tmp_path, folder):
    (tmp_path / folder).mkdir()
    (file := tmp_path / folder / "library.py").write_text("def read():\n    return TABLE\n")
    read = runpy.run_path(str(file))["read"]
    read.__globals__["TABLE"] = table = np.ones(2)
    assert any(node is table for node in sources._objects_behind(read)) == (folder == "my-packages")


@pytest.mark.parametrize("items", [[0.0, 10.0], [2.0, 3.0], [np.ones(2), np.zeros(2)], [1, 2]], ids=str)
def test_code_that_reads_an_iterator_is_refused_each_time(items):
    it = itertools.cycle(items)
    calls = {
        "problem": {"problem": lambda x: jnp.sum((x - next(it)) ** 2)},
        "problem ": {"problem": bj.GradientOracle(lambda x, key: 2 * (x - next(it))), "method": "auto"},
        "loss": {"problem": bj.GeneralizedLinear(np.eye(2), lambda z: jnp.sum((z - next(it)) ** 2))},
        "history": {"problem": jnp.sum, "history": lambda x: jnp.sum(x * next(it))},
    }
    for argument, call in [*calls.items()] * 2:
        with pytest.raises(ValueError, match=f"`{argument.strip()}` computes something else.*iterator"):
            bj.solve(x0=np.zeros(2), **call)


def test_so_is_code_that_uses_one_up_or_takes_its_keys_from_one():
    once, keys = iter([3.0]), itertools.cycle(list(jax.random.split(jax.random.key(0))))
    for problem in (lambda x: jnp.sum(x * next(once)), lambda x: jnp.sum(x * jax.random.normal(next(keys)))):
        with pytest.raises(ValueError, match="`problem` computes something else"):
            bj.solve(problem, np.zeros(2))
