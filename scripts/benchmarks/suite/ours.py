"""One run of one of nnmcmc's methods, with its defaults, under a limit on processor seconds."""

import signal
import time
from importlib import import_module

import nnmcmc
from benchmarks.suite.outcome import OUT_OF_TIME, Outcome
from nnmcmc.samplers import Sampler

LATE_IMPORTS = "lightning", "torch._dynamo", "scipy.optimize", "scipy.stats"  # Or a process's first run pays for them.
GRACE = 20  # Seconds in which a stopped run may summarise its draws, before it is interrupted again.


def run(posterior: nnmcmc.Posterior, method: str | Sampler, seed: int, limit: float) -> Outcome:
    """Sample. A run that raises, or that the limit stops, has not converged."""
    for name in LATE_IMPORTS:
        import_module(name)
    notes: list[str] = []

    def stop(*_: object) -> None:
        notes.append(OUT_OF_TIME)
        raise KeyboardInterrupt

    sample, began = nnmcmc.sample, time.process_time()
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, limit, GRACE)
    try:
        result = sample(posterior, method, seed=seed, progress=False)
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if not notes and not isinstance(error, Exception):
            raise
        notes.append(f"{type(error).__name__}: {error}")
        result = getattr(error, "result", None)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = time.process_time() - began
    if result is None:
        return Outcome(seconds, notes=notes[:1])
    summary = result.summary
    if (log_evidence := summary.get("log_evidence")) is not None:  # The answers leave this constant out.
        log_evidence -= posterior.likelihood.log_normaliser
    return Outcome(
        seconds,
        summary["fine_solves"],
        bool(summary["converged"]) and not notes,
        result.draws.double().numpy(),
        coarse_solves=summary["coarse_solves"],
        log_evidence=log_evidence,
        notes=notes[:1] + summary["warnings"],
    )
