"""NumPyro's NUTS on a problem of ``posteriordb``, in float64, with its leapfrog steps counted."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS
from posteriordb import load
from serving import serve

jax.config.update("jax_enable_x64", True)


class NumPyro:
    def __init__(self, problem: str, folder: str) -> None:
        self.problem = load(problem, folder, jnp)[0]

    def model(self) -> None:
        blocks = [
            numpyro.sample(f"block{index}", getattr(numpyro.distributions, family)(*arguments).expand([size]))
            for index, (family, size, *arguments) in enumerate(self.problem.priors)
        ]
        numpyro.factor("likelihood", self.problem.log_likelihood(numpyro.deterministic("m", jnp.concatenate(blocks))))

    def run(self, dense: bool, warmup: int, chains: int, draws: int, file: str) -> None:
        """Save each chain's reported quantities, gradients and divergences. The chains share nothing."""
        kernel = NUTS(self.model, dense_mass=dense)
        state = kernel.init(jax.random.split(jax.random.key(0), chains), warmup, model_args=(), model_kwargs={})

        def step(state: object, _: None) -> tuple[object, tuple]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps, state.diverging)

        free, steps, diverging = jax.lax.scan(step, state, length=warmup + draws)[1]
        constrain = kernel.postprocess_fn((), {})
        values = jax.jit(jax.vmap(jax.vmap(lambda z: self.problem.reported(constrain(z)["m"])), out_axes=1))(free)
        np.savez(file, values=values[:, warmup:], gradients=steps.sum(0), divergences=diverging[warmup:].sum(0))


serve(NumPyro)
