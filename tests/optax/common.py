import jax
import optax


def train(tx, params, gradient, steps, state=None):
    """Returns the final (params, state), and all iterates."""

    def step(carry, _):
        params, state = carry
        updates, state = tx.update(gradient(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, tx.init(params) if state is None else state), length=steps)
