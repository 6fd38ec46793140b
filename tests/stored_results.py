"""What the fixtures hold from 0.6.0 on: whole solutions, training, schedules, rules with memory and grown sweeps."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax

import badag_jax as bj
from tests.stored import AFTER, BEFORE, loss, start
from tests.stored_code import ramp, run

STALEST = bj.Rule(
    lambda key, step, count, norms: jnp.argmax(norms),
    init=lambda count: jnp.full(count, 100.0),
    observe=lambda norms, block, norm: (1.5 * norms).at[block].set(norm),
)
GROWN = {"seeds": 3, "noise": [0, 0.3], "grid": {"learning_rate": [0.01, 0.1, 0.5]}}


def batch_loss(w, running, batch, key):
    rows, targets = batch
    kept = jax.random.bernoulli(key, 0.9, rows.shape)
    return jnp.mean(((kept * rows) @ w - targets) ** 2), {"mean": 0.9 * running["mean"] + 0.1 * rows.mean(0)}


def calls():
    """For each checkpoint, the arguments of `solve` or, if they have `seeds`, of `sweep`."""
    plain = {"problem": loss, "x0": start(), "history": True, "check_every": 3}
    batches = bj.Minibatches(batch_loss, (ramp(14, 3), ramp(14) ** 2), 4, model_state={"mean": jnp.zeros(3)})
    training = {"problem": batches, "x0": jnp.zeros(3), "history": lambda w, running: running["mean"] @ w}
    return {
        "training": training | {"method": bj.BAdag(0.1), "blocks": 2},
        "training sweep": training | {"method": optax.adam, "grid": {"learning_rate": [0.01, 0.1]}, "seeds": 2},
        "schedule": plain | {"method": bj.BAdag(optax.cosine_decay_schedule(1.0, 20))},
        "memory": plain | {"rule": STALEST},
        "average": plain | {"method": bj.AutoBAdag(), "average": True, "history": lambda x: {"c": x["c"]}},
        "grown": plain | {"method": optax.adam} | GROWN,
    }


def finished_calls():
    """Runs with no tolerance that have converged."""
    methods = {"badag": bj.BAdag(), "lbfgs": bj.LBFGS(), "accelerated": bj.Accelerated()}
    return {f"finished {name}": {"problem": loss, "x0": start(), "method": method} for name, method in methods.items()}


def write(folder):
    folder.mkdir()
    small = {"seeds": 2, "noise": [0.3], "grid": {"learning_rate": [0.1, 0.5]}}
    run(calls()["grown"] | small, BEFORE, checkpoint=folder / "grown.npz")
    expected = {}
    for name, call in (calls() | finished_calls()).items():
        steps = BEFORE if name in calls() else 10_000
        sol = run(call, steps, checkpoint=folder / f"{name}.npz")
        bj.save(folder / f"{name} solution.npz", sol)
        later = run(call, steps + AFTER)
        arrays = {"x": sol.x, "history": sol.history and tuple(sol.history), "metrics": sol.metrics}
        arrays |= {"model_state": sol.model_state, "later": (later.x, later.model_state)}
        expected[name] = jax.tree.map(np.asarray, arrays) | {"table": sol.table()}
    (folder / "expected.pickle").write_bytes(pickle.dumps(expected))
    solutions = {name: run(call, 10_000) for name, call in finished_calls().items()}
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions))
