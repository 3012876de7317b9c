"""BlackJAX's MALA on the tomography problem: all chains and steps in one compiled loop, in float64, keeping nothing."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from serving import serve

jax.config.update("jax_enable_x64", True)


class BlackJAX:
    """``product`` is how the rays' matrix is applied: dense, sparse, or gathered both ways from padded rows."""

    def __init__(self, problem: str, product: str, steps: int) -> None:
        given = dict(np.load(problem))
        trace, (mean, strength) = _tracer(given["matrix"], product), (float(given[key]) for key in ("mean", "strength"))

        def log_density(slowness: jax.Array) -> jax.Array:
            field = jnp.pad((slowness - mean).reshape(given["shape"]), 1)
            rough = 4 * field[1:-1, 1:-1] - field[2:, 1:-1] - field[:-2, 1:-1] - field[1:-1, 2:] - field[1:-1, :-2]
            residual = (trace(slowness) - given["times"]) / given["errors"]
            return -(jnp.sum(residual**2) + strength * jnp.sum(rough**2)) / 2

        mala = blackjax.mala(log_density, float(given["step_size"]))
        self.state, self.key = jax.vmap(mala.init)(jnp.asarray(given["start"])), jax.random.key(0)

        def step(state: object, key: jax.Array) -> tuple[object, jax.Array]:
            state, info = jax.vmap(mala.step)(jax.random.split(key, len(given["start"])), state)
            return state, info.is_accepted

        self.loop = jax.jit(lambda state, key: jax.lax.scan(step, state, jax.random.split(key, steps)))

    def densities(self) -> np.ndarray:
        return np.asarray(self.state.logdensity)

    def run(self) -> dict[str, float]:
        self.key, key = jax.random.split(self.key)
        self.state, accepted = self.loop(self.state, key)
        return {"acceptance": float(accepted.mean())}


def _tracer(matrix: np.ndarray, product: str) -> object:
    if product != "gathered":
        stored = jnp.asarray(matrix) if product == "dense" else sparse.BCOO.fromdense(matrix)
        return lambda slowness: stored @ slowness

    def padded(matrix: np.ndarray) -> object:
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, : (matrix != 0).sum(1).max()]
        values = np.take_along_axis(matrix, columns, 1)
        return lambda vector: (vector[columns] * values).sum(1)

    forward, back = padded(matrix), padded(matrix.T)
    trace = jax.custom_vjp(forward)
    trace.defvjp(lambda slowness: (forward(slowness), None), lambda _, outer: (back(outer),))
    return trace


serve(BlackJAX)
