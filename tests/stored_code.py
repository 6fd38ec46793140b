"""What the fixtures hold from 0.5.0 on: runs with the user's own code in them, and runs with no tolerance."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint

import badag_jax as bj
from tests.stored import AFTER, BEFORE, loss, start, step_on, train_on

BACKWARDS = bj.Rule(lambda key, step, count: (count - 1 - step + jax.random.randint(key, (), 0, 2)) % count)


def squares(x):
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))


def ramp(*shape):
    return jnp.cos(jnp.arange(np.prod(shape), dtype=np.float32)).reshape(shape)


def stack():
    return {"w": ramp(3, 4, 2), "b": ramp(3, 2), "gain": ramp(3)}


def flat_dict():
    return {"layers.0.weight": ramp(2, 2), "layers.0.bias": ramp(2), "layers.1.weight": ramp(2, 1)}


def calls():
    """For each checkpoint, the arguments of `solve` or, if they have `seeds`, of `sweep`."""
    plain = {"problem": loss, "x0": start()}
    on_stack = {"problem": squares, "x0": stack(), "blocks": "stacked", "tol": 0}
    host = bj.GradientOracle(lambda x, rng, a, b: a * (x - b), host=True)
    return {
        "adam": plain | {"method": optax.adam(optax.linear_schedule(0.1, 0.01, 10)), "blocks": 2, "tol": 0},
        "noisy": plain | {"method": optax.noisy_sgd(0.1, key=0), "blocks": 2, "tol": 0},
        "free": plain | {"method": optax.contrib.schedule_free_adamw(0.1), "tol": 0},
        "rule": plain | {"rule": BACKWARDS, "tol": 0},
        "metric": plain | {"history": lambda x: {"c": x["c"]}, "check_every": 3, "tol": 0},
        "grid": plain | {"method": optax.adam, "grid": {"learning_rate": [0.01, 0.1]}, "seeds": 2, "noise": [0, 0.3]},
        "integers": plain | {"method": optax.adagrad, "grid": {"learning_rate": [1, 2]}, "seeds": 1},
        "stacked": on_stack | {"method": optax.adam(0.1)},
        "muon": on_stack | {"method": optax.contrib.muon(0.1)},
        "flat": {"problem": squares, "x0": flat_dict(), "blocks": "layer", "tol": 0},
        "host": {"problem": host, "x0": np.zeros(3), "args": (1.0, 5.0), "tol": 0},
        "default": plain,
        "default accelerated": plain | {"method": bj.Accelerated()},
        "default lbfgs": plain | {"method": bj.LBFGS()},
    }


def run(call, steps, **more):
    return (bj.sweep if "seeds" in call else bj.solve)(**call | more, max_steps=steps)


def optimisers():
    """Each with its parameters."""
    return {
        "blockwise": (bj.blockwise(optax.adam(0.1), blocks=2, rule="shuffled"), start()),
        "rule": (bj.badag(0.5, rule=BACKWARDS), start()),
        "stacked": (bj.blockwise(optax.adam(0.1), blocks="stacked"), stack()),
        "flat": (bj.badag(0.5, blocks="layer"), flat_dict()),
    }


def own_states():
    return {"adam": bj.init(start(), method=optax.adam(0.1), blocks=2), "rule": bj.init(start(), rule=BACKWARDS)}


def write(folder):
    folder.mkdir()
    states = {name: step_on(state, BEFORE) for name, state in own_states().items()}
    states |= {name: run(calls()[name], BEFORE).state for name in ("grid", "integers")}
    trees = {"optax": {}, "states": states}
    later = {"optax": {}, "runs": {}}
    for name, call in calls().items():
        run(call, BEFORE, checkpoint=folder / f"{name}.npz")
        later["runs"][name] = run(call, BEFORE + AFTER).state.x
    for name, (tx, params) in optimisers().items():
        trees["optax"][name] = train_on(tx, params, tx.init(params), BEFORE, squares)
        later["optax"][name] = train_on(tx, *trees["optax"][name], AFTER, squares)[0]
    later["states"] = {name: step_on(states[name], AFTER).x for name in own_states()}
    bj.save(folder / "saved.npz", states["adam"])
    (folder / "later.pickle").write_bytes(pickle.dumps(jax.tree.map(np.asarray, later)))
    (folder / "optax.msgpack").write_bytes(flax.serialization.to_bytes(trees["optax"]))
    for kind, tree in trees.items():
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder / f"{kind}.orbax", tree)
        for marker in folder.glob(f"{kind}.orbax/commit_success.txt"):
            marker.write_text("Checkpoint commit was successful.\n")
