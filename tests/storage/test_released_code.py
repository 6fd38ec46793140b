"""What 0.5.0 stored with the user's own code in it, or with no tolerance, opens and goes on alike."""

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
FOLDER = FIXTURES / "0.5.0/code"
LATER = pickle.loads((FOLDER / "later.pickle").read_bytes())


def restored(kind, template):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FOLDER / f"{kind}.orbax", template)


@pytest.mark.parametrize("name", LATER["runs"])
def test_a_checkpoint_is_continued(name, tmp_path):
    call = stored_code.calls()[name]
    # These two take the steps that the manual gives for them.
    if name == "muon":
        exec(code_of(ROOT / "docs/upgrading.md"), manual := {})
        call |= {"method": manual["on_vectors"](call["method"])}
    path = shutil.copy(FOLDER / f"{name}.npz", tmp_path)
    if name == "flat":
        sol = bj.resume(call["problem"], bj.load(path), max_steps=AFTER)
    else:
        # The second call reads a file of today's format, which holds the earlier default tolerance.
        for steps in (1, AFTER):
            sol = stored_code.run(call, BEFORE + steps, checkpoint=path)
    assert_close(sol.state.x, LATER["runs"][name], 1e-5)
    assert not sol.state.settings.tolerances.automatic.any()


def test_a_saved_state_and_a_checkpoint_are_loaded_with_their_code():
    assert_close(
        step_on(bj.load(FOLDER / "saved.npz", like=stored_code.own_states()["adam"]), AFTER).x,
        LATER["states"]["adam"],
        1e-5,
    )
    options = {"method": stored_code.calls()["adam"]["method"], "blocks": 2}
    state = bj.load(FOLDER / "adam.npz", like=bj.init(start(), **options))
    assert_close(bj.resume(loss, state, max_steps=AFTER).x, LATER["runs"]["adam"], 1e-5)
    with pytest.raises(ValueError, match="The `method` of `like` is not the one"):
        bj.load(FOLDER / "adam.npz", like=bj.init(start(), method=optax.adam(optax.linear_schedule(1, 0, 9)), blocks=2))


@pytest.mark.parametrize("library", ["flax", "orbax"])
def test_optimiser_states(library):
    optimisers = stored_code.optimisers()
    if library == "orbax":
        optimisers["flat"] = bj.badag(0.5, blocks=1), stored_code.flat_dict()
    template = {name: (params, tx.init(params)) for name, (tx, params) in optimisers.items()}
    if library == "flax":
        runs = flax.serialization.from_bytes(template, (FOLDER / "optax.msgpack").read_bytes())
    else:
        runs = restored("optax", template)
    for name, (tx, _) in stored_code.optimisers().items():
        assert_close(train_on(tx, *runs[name], AFTER, stored_code.squares)[0], LATER["optax"][name], 1e-5)


def test_states_with_an_optimiser_a_rule_or_a_grid():
    sweeps = {name: stored_code.run(stored_code.calls()[name], 0).state for name in ("grid", "integers")}
    states = restored("states", jax.device_put(stored_code.own_states() | sweeps))
    for name in stored_code.own_states():
        assert_close(step_on(states[name], AFTER).x, LATER["states"][name], 1e-5)
    for name in sweeps:
        assert_close(bj.resume(loss, states[name], max_steps=AFTER).x, LATER["runs"][name], 1e-5)
