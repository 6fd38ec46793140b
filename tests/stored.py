"""What the folders in `fixtures/` hold, in code that runs on every release.

At a release, `python -m tests.stored` writes that release's folder. It never replaces one.
"""

import pathlib
import pickle

import equinox
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint

import badag_jax as bj

FIXTURES = pathlib.Path(__file__).resolve().parent / "fixtures"
BEFORE, AFTER = 7, 6
"""The steps that a stored run has taken, and those that lead on to its stored `later` point."""


def start():
    return {"a": jnp.array([3.0, -2.0]), "b": jnp.array([[0.5, 2.0]]), "c": jnp.array(4.0)}


def loss(x):
    return jnp.sum((x["a"] - x["b"]) ** 2) / 2 + jnp.sum((x["b"] - 1) ** 2) + (x["c"] + 1) ** 2 / 8


def methods(release):
    """The options of `init` for each run."""
    found = {
        "badag": {"rule": "shuffled", "bounds": (-3, 5), "key": 3},
        "auto": {"method": bj.AutoBAdag(0.5), "blocks": 2},
        "search": {"method": bj.LineSearch(0.25)},
    }
    if release >= "0.2":
        found["accelerated"] = {"method": bj.Accelerated(), "blocks": 2, "penalty": bj.penalties.L1(0.25)}
        found["rates"] = {"method": bj.BAdag({"a": 0.5, "b": 0.25, "c": 1.0})}
    if release >= "0.3":
        found["lbfgs"] = {"method": bj.LBFGS(3), "bounds": (-3, 5)}
        found["stochastic"] = {"method": bj.Stochastic(), "blocks": 2}
    return found


def optimisers(**injection):
    return {
        "plain": bj.badag(0.5, weight_decay=0.1),
        "scaled": optax.chain(bj.scale_by_badag(rule="uniform"), optax.scale(-0.5)),
        "auto": bj.auto_badag(momentum=0.5),
        "injected": optax.inject_hyperparams(bj.badag, **injection)(learning_rate=0.1),
        "injected auto": optax.inject_hyperparams(bj.auto_badag, **injection)(),
    }


def own_states(release):
    return {name: bj.init(start(), **options) for name, options in methods(release).items() if name != "search"}


def step_on(state, steps):
    for _ in range(steps):
        block, state = bj.select_block(state)
        state = bj.update(state, block, jax.grad(loss)(state.x))
    return state


def train_on(tx, params, state, steps, loss=loss):
    @jax.jit
    def step(params, state):
        updates, state = tx.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    for _ in range(steps):
        params, state = step(params, state)
    return params, state


def solve(options, steps, **more):
    if bj.__version__ >= "0.2" and "penalty" in options:
        more["average"] = True
    return bj.solve(loss, start(), tol=0, max_steps=steps, history=True, **options, **more)


def write(folder):
    folder.mkdir()
    release = bj.__version__
    for name, options in methods(release).items():
        solve(options, BEFORE, checkpoint=folder / f"{name}.npz")
    trees = {
        "optax": {name: train_on(tx, start(), tx.init(start()), BEFORE) for name, tx in optimisers().items()},
        "states": {name: step_on(state, BEFORE) for name, state in own_states(release).items()},
        "solutions": {name: solve(options, BEFORE) for name, options in methods(release).items()},
    }
    later = {
        "optax": {name: train_on(tx, *trees["optax"][name], AFTER)[0] for name, tx in optimisers().items()},
        "states": {name: step_on(state, AFTER).x for name, state in trees["states"].items()},
        "solutions": {name: solve(options, BEFORE + AFTER).x for name, options in methods(release).items()},
    }
    (folder / "later.pickle").write_bytes(pickle.dumps(jax.tree.map(np.asarray, later)))
    (folder / "optax.msgpack").write_bytes(flax.serialization.to_bytes(trees["optax"]))
    for kind, tree in trees.items():
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(tree))
        equinox.tree_serialise_leaves(folder / f"{kind}.eqx", tree)
        if kind != "solutions":
            with orbax.checkpoint.StandardCheckpointer() as checkpointer:
                checkpointer.save(folder / f"{kind}.orbax", tree)
            # Orbax's marker names the folder that it was written in.
            for marker in folder.glob(f"{kind}.orbax/commit_success.txt"):
                marker.write_text("Checkpoint commit was successful.\n")
    write_estimators(folder)


def write_estimators(folder):
    from badag_jax.estimators import LogSumClassifier, RobustNMF

    X = np.random.default_rng(0).random((20, 4))
    y = (3 * X[:, 0]).astype(int)
    classifier, nmf = LogSumClassifier().fit(X, y), RobustNMF(2, random_state=0).fit(X)
    stored = {"X": X, "y": y, "classifier": classifier, "proba": classifier.predict_proba(X), "nmf": nmf}
    (folder / "estimators.pickle").write_bytes(pickle.dumps(stored | {"W": nmf.transform(X)}))


if __name__ == "__main__":
    from tests import stored_code, stored_results

    write(FIXTURES / bj.__version__)
    stored_code.write(FIXTURES / bj.__version__ / "code")
    stored_results.write(FIXTURES / bj.__version__ / "results")
