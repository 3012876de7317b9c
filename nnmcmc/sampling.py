"""The driver: the one loop that warms up, samples, counts and decides when to stop."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from nnmcmc import diagnostics
from nnmcmc.errors import InputError, ModelError, require_count
from nnmcmc.ledger import Ledger
from nnmcmc.posterior import Posterior
from nnmcmc.randomness import seed_or_fresh
from nnmcmc.result import FORMAT_VERSION, Result, costs, judge
from nnmcmc.samplers import by_name
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.target import Target

BLOCK = 256  # Steps are stacked this many at a time, since a small tensor costs far more than its numbers.


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the draws made until then, or is None."""

    result: Result | None = None


def sample(
    posterior: Posterior,
    method: str | Sampler = "nnmcmc",
    *,
    chains: int = 4,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Result:
    """Draw from a posterior.

    Args:
        method: a method's name, for its defaults, or a sampler object with settings.
        chains: they go through the model together, as one batch.
        draws: kept for each chain. By default the run goes on until the least ESS is 400 and every R-hat
            is at most 1.01.
        max_draws: the cap on that, for each chain. By default 10,000 over all chains for ``nnmcmc``, and
            200,000 for the random walks.
        seed: the same seed gives the same draws. By default a fresh one, which the summary records.
        progress: show progress bars on standard error.

    Raises:
        InputError: an argument is wrong.
        ModelError: the model raised. Its ``result`` holds the draws made until then.
    """
    return run(posterior, method, chains, draws, max_draws, seed, Ledger(progress))


def run(
    posterior: Posterior,
    method: str | Sampler,
    chains: int,
    draws: int | None,
    max_draws: int | None,
    seed: int | None,
    ledger: Ledger,
) -> Result:
    """``sample``, for a caller that has already charged its own set-up to the ledger."""
    sampler = by_name(method)() if isinstance(method, str) else method
    if not isinstance(sampler, Sampler):
        raise InputError(f"method must be a name or a sampler object such as NNMCMC(), not {method!r}.")
    if not isinstance(posterior, Posterior):
        raise InputError(f"sample needs a Posterior, not {type(posterior).__name__}.")
    seed = seed_or_fresh(seed)
    require_count("seed", seed, 0)
    require_count("chains", chains)
    for name, count in (("draws", draws), ("max_draws", max_draws)):
        if count is not None:
            require_count(name, count)
    generator = Generator(posterior.space.device).manual_seed(int(seed) % 2**64)
    chain_run = _Run(posterior, sampler, Target(posterior, ledger), int(chains), int(seed))
    try:
        with ledger.bars, torch.inference_mode(False), torch.no_grad():
            chain_run.warm_up(generator)
            chain_run.draw(draws or sampler.default_draws(chains), max_draws, generator)
    except ModelError as error:
        error.result = chain_run.result(f"The run stopped early. {error}") if chain_run.kept else None
        raise
    except KeyboardInterrupt:
        interrupted = Interrupted()
        interrupted.result = chain_run.result("The run was interrupted.") if chain_run.kept else None
        raise interrupted from None
    return chain_run.result()


class _Run:
    def __init__(self, posterior: Posterior, sampler: Sampler, target: Target, chains: int, seed: int) -> None:
        self.posterior, self.sampler, self.target = posterior, sampler, target
        self.chains, self.seed = chains, seed
        self.state: State
        self.steps = 0
        self.capped = False
        self.moves = torch.zeros((), dtype=torch.int64, device=target.prior.device)
        self.fine_moves = self.moves.clone()
        self._blocks: list[dict[str, Tensor]] = []

    @property
    def kept(self) -> int:
        return sum(block["accepted"].shape[1] for block in self._blocks)

    def warm_up(self, generator: Generator) -> None:
        ledger = self.target.ledger
        self.state = self.sampler.init(self.target, self.chains, generator)
        while (phase := self.state.phase) != SAMPLING:
            with ledger.phase(phase):
                while self.state.phase == phase:
                    info = self._step(generator)
                    self.state = self.sampler.adapt(self.state, info, generator)
                    ledger.show(self.state.progress)

    def draw(self, draws: int | None, max_draws: int | None, generator: Generator) -> None:
        ledger = self.target.ledger
        limit = draws or max_draws or max(100, math.ceil(self.sampler.cap / self.chains))
        check_at = max(50, math.ceil(diagnostics.LEAST_ESS / self.chains))
        expected = draws or 1.5 * check_at
        with ledger.phase(SAMPLING):
            for done in range(1, limit + 1):
                self._keep(self._step(generator), done)
                ledger.show(done / min(expected, limit))
                if draws is None and done >= check_at:
                    mixed = diagnostics.mixing(self._stacked()["draws"].double().cpu().numpy())
                    ledger.show(note=f"ESS {mixed.ess.min():.0f}, R-hat {mixed.rhat.max():.3f}")
                    if mixed.converged:
                        return
                    expected = done * max(1.1, diagnostics.LEAST_ESS / max(mixed.ess.min(), 1.0))
                    check_at = done + max(5, int(done * (0.03 if expected < 1.5 * done else 0.2)))
        self.capped = draws is None

    def result(self, stopped: str | None = None) -> Result:
        stats = self._stacked()
        draws, likelihood = stats.pop("draws"), self.target.likelihood
        log_prior = self.target.prior.log_prob(draws.flatten(0, 1)).reshape(draws.shape[:2])
        stats["lp"] = log_prior + likelihood.from_misfit(stats["misfit"])
        for name in ("misfit", "proposal_misfit", "predicted_misfit"):
            stats[name] = likelihood.score(stats[name].where(stats[name].isfinite(), math.nan))
        with self.target.ledger.phase("diagnostics"):
            verdict = judge(self.target, self.posterior.names, draws, stats, self.capped)
        if stopped:
            verdict |= {"converged": False, "warnings": [stopped, *verdict["warnings"]]}
        if not self.sampler.exact:
            verdict["converged"] = None
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "method": self.sampler.name,
            "exact": self.sampler.exact,
            "seed": self.seed,
            "chains": self.chains,
            "draws": draws.shape[1],
            **verdict,
            "trials": self.steps * self.chains,
            "rejections": self.steps * self.chains - int(self.moves),
            "accepted_fine_solves": int(self.fine_moves),
            **costs(self.target.ledger),
        }
        return Result(draws, summary, stats, self.state.filter)

    def _step(self, generator: Generator) -> Info:
        before = self.target.fine.calls
        self.state, info = self.sampler.step(self.state, generator)
        self.steps += 1
        self.moves = self.moves + info.accepted.sum()
        if self.target.fine.calls > before:
            self.fine_moves = self.fine_moves + info.accepted.sum()
        return info

    def _keep(self, info: Info, done: int) -> None:
        point = self.state.point
        step = {
            "draws": self.target.prior.to_parameters(point.position),
            "misfit": point.misfit,
            "solved": info.solved,
            "accepted": info.accepted,
            "proposal_misfit": info.proposal.misfit,
            "predicted_misfit": info.predicted,
        }
        self._blocks.append({name: value[:, None] for name, value in step.items()})
        if done % BLOCK == 0:
            self._blocks[-BLOCK:] = [_join(self._blocks[-BLOCK:])]

    def _stacked(self) -> dict[str, Tensor]:
        return _join(self._blocks)


def _join(blocks: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([block[name] for block in blocks], dim=1) for name in blocks[0]}
