"""nautilus, pocoMC or nutpie, in its own environment. It asks the process that started it for every density.

Messages are pickles over standard input and output. Each of ours is ``(kind, processor seconds so far, content)``.
"""

import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

CHECK_GROWTH = 1.05  # nutpie's ESS is checked whenever its chain has grown by this factor.
MOST_DRAWS = 200_000


class Link:
    """The pipes to the process that holds the model."""

    def __init__(self) -> None:
        self.output = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # Whatever a library prints goes to stderr.
        self.began = 0.0

    def send(self, kind: str, content: Any) -> None:
        pickle.dump((kind, time.process_time() - self.began, content), self.output)
        self.output.flush()

    def ask(self, kind: str, content: Any) -> Any:
        self.send(kind, content)
        return pickle.load(sys.stdin.buffer)


def nautilus(link: Link, dim: int, seed: int, ess: int, start: Any, run: dict, **settings: Any) -> dict[str, Any]:
    from nautilus import Sampler

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        return link.ask("log_likelihood", cube)

    sampler = Sampler(lambda cube: cube, log_likelihood, dim, vectorized=True, seed=seed, **settings)
    sampler.run(n_eff=ess, **run)
    cube, log_weights, _ = sampler.posterior()
    return {"cube": cube, "weights": np.exp(log_weights), "log_evidence": float(sampler.log_z)}


def pocomc(link: Link, dim: int, seed: int, ess: int, start: Any, **settings: Any) -> dict[str, Any]:
    """Its prior is a standard normal, whose quantiles are those of the problem's prior."""
    from pocomc import Prior, Sampler
    from scipy.special import ndtr
    from scipy.stats import norm

    def log_likelihood(normal: np.ndarray) -> np.ndarray:
        return link.ask("log_likelihood", ndtr(normal))

    sampler = Sampler(Prior([norm()] * dim), log_likelihood, vectorize=True, random_state=seed, **settings)
    sampler.run(n_total=ess, n_evidence=0, progress=False)
    normal, weights, *_ = sampler.posterior(trim_importance_weights=False)
    return {"cube": ndtr(normal), "weights": weights, "log_evidence": float(sampler.evidence()[0])}


def nutpie(link: Link, dim: int, seed: int, ess: int, start: Any, tune: int, **settings: Any) -> dict[str, Any]:
    """One chain, so that it warms up only once. It is stopped as soon as it has enough draws."""
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    positions: list[np.ndarray] = []
    next_check, enough = ess, threading.Event()

    def value_and_grad(position: np.ndarray) -> tuple[float, np.ndarray]:
        if enough.is_set():  # What it does until the stop reaches it is neither counted nor kept.
            return np.nan, np.zeros(dim)
        return link.ask("value_and_grad", np.array(position))

    def keep(position: np.ndarray) -> dict[str, np.ndarray]:
        nonlocal next_check
        if not enough.is_set():
            positions.append(np.array(position))
            if len(positions) - tune >= next_check:
                next_check *= CHECK_GROWTH
                if link.ask("minimum_ess", np.array(positions[tune:])) >= ess:
                    enough.set()
        return {"position": np.array(position)}

    model = from_pyfunc(
        dim,
        lambda: value_and_grad,
        lambda *_: keep,
        [np.dtype(float)],
        [(dim,)],
        ["position"],
        make_initial_point_fn=None if start is None else lambda _: start,
    )
    options = {"chains": 1, "cores": 1, "progress_bar": False, "return_raw_trace": True, "blocking": False}
    sampler = sample(model, draws=MOST_DRAWS, tune=tune, seed=seed, **options, **settings)
    while not enough.is_set():
        with suppress(TimeoutError):
            sampler.wait(timeout=0.1)
            break
    else:
        sampler.cancel()
    return {"positions": np.array(positions[tune:])}


def main(name: str) -> None:
    link = Link()
    import_module(name)  # No run is charged for it.
    while sys.stdin.buffer.peek(1):
        limit, options = pickle.load(sys.stdin.buffer)
        link.began = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, limit)  # Its signal ends this process.
        try:
            link.send("done", globals()[name](link, **options))
        except Exception as error:
            link.send("failed", f"{type(error).__name__}: {error}")
        signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    main(sys.argv[1])
