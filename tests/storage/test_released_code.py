"""What 0.5.0 and later stored with the user's own code in it, or with no tolerance, opens and goes on alike."""

import pickle
import shutil

import flax.serialization
import jax
import optax
import orbax.checkpoint
import pytest

import badag_jax as bj
from tests import stored_code
from tests.helpers import ROOT, assert_close, code_of
from tests.stored import AFTER, BEFORE, FIXTURES, loss, start, step_on, train_on

pytestmark = pytest.mark.usefixtures("without_x64")


@pytest.fixture(params=sorted(FIXTURES.glob("*/code")), ids=lambda folder: folder.parent.name)
def folder(request):
    return request.param


@pytest.fixture
def later(folder):
    return pickle.loads((folder / "later.pickle").read_bytes())


def restored(folder, kind, template):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder / f"{kind}.orbax", template)


@pytest.mark.parametrize("name", stored_code.calls())
def test_a_checkpoint_is_continued(name, folder, later, tmp_path):
    call = stored_code.calls()[name]
    oldest = folder.parent.name == "0.5.0"
    # These two take the steps that the manual gives for them.
    if name == "muon" and oldest:
        exec(code_of(ROOT / "docs/upgrading.md"), manual := {})
        call |= {"method": manual["on_vectors"](call["method"])}
    path = shutil.copy(folder / f"{name}.npz", tmp_path)
    if name == "flat" and oldest:
        sol = bj.resume(call["problem"], bj.load(path), max_steps=AFTER)
    else:
        # The second call reads a file of today's format, which holds the earlier default tolerance.
        for steps in (1, AFTER):
            sol = stored_code.run(call, BEFORE + steps, checkpoint=path)
    assert_close(sol.state.x, later["runs"][name], 1e-5)
    assert sol.state.settings.tolerances.automatic.any() == ("tol" not in call and not oldest)


def test_a_saved_state_and_a_checkpoint_are_loaded_with_their_code(folder, later):
    assert_close(
        step_on(bj.load(folder / "saved.npz", like=stored_code.own_states()["adam"]), AFTER).x,
        later["states"]["adam"],
        1e-5,
    )
    options = {"method": stored_code.calls()["adam"]["method"], "blocks": 2}
    state = bj.load(folder / "adam.npz", like=bj.init(start(), **options))
    assert_close(bj.resume(loss, state, max_steps=AFTER).x, later["runs"]["adam"], 1e-5)
    with pytest.raises(ValueError, match="The `method` of `like` is not the one"):
        bj.load(folder / "adam.npz", like=bj.init(start(), method=optax.adam(optax.linear_schedule(1, 0, 9)), blocks=2))


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_optimiser_states(library, folder, later):
    optimisers = stored_code.optimisers()
    if library == "orbax" and folder.parent.name == "0.5.0":
        optimisers["flat"] = bj.badag(0.5, blocks=1), stored_code.flat_dict()
    template = {name: (params, tx.init(params)) for name, (tx, params) in optimisers.items()}
    if library == "flax":
        runs = flax.serialization.from_bytes(template, (folder / "optax.msgpack").read_bytes())
    else:
        runs = restored(folder, "optax", template)
    for name, (tx, _) in stored_code.optimisers().items():
        assert_close(train_on(tx, *runs[name], AFTER, stored_code.squares)[0], later["optax"][name], 1e-5)


def test_states_with_an_optimiser_a_rule_or_a_grid(folder, later):
    sweeps = {name: stored_code.run(stored_code.calls()[name], 0).state for name in ("grid", "integers")}
    states = restored(folder, "states", jax.device_put(stored_code.own_states() | sweeps))
    for name in stored_code.own_states():
        assert_close(step_on(states[name], AFTER).x, later["states"][name], 1e-5)
    for name in sweeps:
        assert_close(bj.resume(loss, states[name], max_steps=AFTER).x, later["runs"][name], 1e-5)
