"""The driver: the one loop that warms up, samples, counts and decides when to stop."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Generator

from nnmcmc import diagnostics
from nnmcmc.errors import InputError, ModelError, require_count
from nnmcmc.ledger import Ledger
from nnmcmc.memory import require
from nnmcmc.posterior import Posterior
from nnmcmc.randomness import seed_or_fresh
from nnmcmc.result import FORMAT_VERSION, Result, costs, judge
from nnmcmc.samplers import METHODS, by_name
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.storage import DrawFile, Store
from nnmcmc.target import NoGradient, Target

STORED = 400e6  # Bytes of draws at which a run that goes on until it converges stops, by default.
WATCHED = 24  # With over twice as many parameters, a check for convergence begins with the worst of them.


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the draws made until then, or is None."""

    result: Result | None = None


def sample(
    posterior: Posterior,
    method: str | Sampler = "nnmcmc",
    *,
    chains: int | None = None,
    draws: int | None = None,
    max_draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    thin: int = 1,
    file: str | Path | None = None,
) -> Result:
    """Draw from a posterior.

    Args:
        method: a method's name, for its defaults, or a sampler object with settings.
        chains: they go through the model together, as one batch. By default 4; for SVGD they are the particles.
        draws: made by each chain after warm-up. By default the run goes on until the least ESS is 400 and every R-hat
            is at most 1.01.
        max_draws: the cap on that, for each chain. By default 10,000 over all chains for ``nnmcmc``, and
            200,000 for the others.
        seed: the same seed gives the same draws. By default a fresh one, which the summary records.
        progress: show progress bars on standard error.
        thin: keep only every ``thin``-th draw. The result's moments still cover them all.
        file: a new .npy file, which takes the kept draws as they come, as ``(draws, chains, dim)``. They then take
            no memory.

    Raises:
        InputError: an argument is wrong.
        ModelError: the model raised, or an unadjusted chain diverged. Its ``result`` holds the draws made until then.
    """
    return run(posterior, method, chains, draws, max_draws, seed, Ledger(progress), thin, file)


def run(
    posterior: Posterior,
    method: str | Sampler,
    chains: int | None,
    draws: int | None,
    max_draws: int | None,
    seed: int | None,
    ledger: Ledger,
    thin: int = 1,
    file: str | Path | None = None,
) -> Result:
    """``sample``, for a caller that has already charged its own set-up to the ledger."""
    sampler = by_name(method)() if isinstance(method, str) else method
    if not isinstance(sampler, Sampler):
        raise InputError(f"method must be a name or a sampler object such as NNMCMC(), not {method!r}.")
    if not isinstance(posterior, Posterior):
        raise InputError(f"sample needs a Posterior, not {type(posterior).__name__}.")
    seed, starts = seed_or_fresh(seed), 0 if posterior.start is None else len(posterior.start)
    chains = sampler.chains_for(starts) if chains is None else chains
    require_count("seed", seed, 0)
    require_count("chains", chains)
    require_count("thin", thin)
    for name, count in (("draws", draws), ("max_draws", max_draws)):
        if count is not None:
            require_count(name, count)
    if not sampler.mixes and (draws or 1, max_draws or 1, thin) != (1, 1, 1):
        raise InputError(
            f"{sampler.name} gives one draw from each chain, which is a particle, so it takes no draws, max_draws or "
            "thin. Set chains and iterations, or use stochastic-svgd."
        )
    device, draws = posterior.space.device, draws or sampler.default_draws(chains)
    if draws and file is None:
        needed = 16.0 * chains * posterior.dim * math.ceil(draws / thin)
        require(needed, f"Keeping {chains} x {draws:,} draws", "Set thin, or give a file for them.", device)
    generator, spill = Generator(device).manual_seed(int(seed) % 2**64), None if file is None else DrawFile(Path(file))
    store = Store(posterior.space, int(chains), int(thin), spill)
    chain_run = _Run(posterior, sampler, Target(posterior, ledger, int(chains)), store, int(seed))
    try:
        with ledger.showing(), torch.inference_mode(False), torch.no_grad():
            chain_run.warm_up(generator)
            chain_run.draw(draws, max_draws, generator)
        return chain_run.result()
    except NoGradient as reason:
        others = ", ".join(name for name, other in METHODS.items() if not other.needs_gradient)
        raise InputError(
            f"{sampler.name} needs the model's gradient, and autograd cannot take it ({str(reason).rstrip('.')}). "
            f"Write the model in torch, or use a method that needs none: {others}."
        ) from reason.__cause__
    except ModelError as error:
        error.result = chain_run.result(f"The run stopped early. {error}") if store.kept else None
        raise
    except KeyboardInterrupt:
        interrupted = Interrupted()
        interrupted.result = chain_run.result("The run was interrupted.") if store.kept else None
        raise interrupted from None
    finally:
        if spill:
            spill.remove_if_empty()


class _Run:
    def __init__(self, posterior: Posterior, sampler: Sampler, target: Target, store: Store, seed: int) -> None:
        self.posterior, self.sampler, self.target, self.store = posterior, sampler, target, store
        self.chains, self.seed = target.chains, seed
        self.state: State
        self.steps = 0
        self.capped = False
        self.mixed: diagnostics.Mixing | None = None
        # Each chain's moves on steps that did not call the fine model, and on those that did.
        with torch.inference_mode(False):
            self.moves = [torch.zeros(self.chains, dtype=torch.int64, device=target.prior.device) for _ in range(2)]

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
        ledger, thin = self.target.ledger, self.store.thin
        cap = min(self.sampler.cap, STORED / (8 * self.posterior.dim)) * thin
        limit = draws or max_draws or max(100, math.ceil(cap / self.chains))
        check_at = thin * max(50, math.ceil(diagnostics.LEAST_ESS / self.chains))
        expected = draws or 1.5 * check_at
        with ledger.phase(SAMPLING):
            for done in range(1, limit + 1):
                info = self._step(generator)
                self.store.add(self.state.point, info)
                ledger.show(done / min(expected, limit))
                if draws is None and done >= check_at:
                    mixed = self._mixing()
                    ledger.show(note=f"ESS {mixed.ess.min():.0f}, R-hat {mixed.rhat.max():.3f}")
                    if mixed.converged:
                        self.mixed = mixed
                        return
                    expected = done * max(1.1, diagnostics.LEAST_ESS / max(mixed.ess.min(), 1.0))
                    near = expected < 1.5 * done and self.posterior.dim <= 2 * WATCHED
                    check_at = done + max(5 * thin, int(done * (0.03 if near else 0.2)))
        self.capped = draws is None

    def result(self, stopped: str | None = None) -> Result:
        store, target, likelihood = self.store, self.target, self.target.likelihood
        with target.ledger.phase("diagnostics"), torch.no_grad():
            draws, stats, moments = store.draws(), store.stats(), store.moments()
            parts = draws.split(max(1, diagnostics.CHUNK // draws[:, 0].numel()), dim=1)
            priors = [target.prior.log_prob(part.flatten(0, 1).to(target.prior.device)) for part in parts]
            log_prior = torch.cat([values.view(self.chains, -1) for values in priors], dim=1)
            stats["lp"] = log_prior + likelihood.from_misfit(stats["misfit"])
            for name in ("misfit", "proposal_misfit", "predicted_misfit"):
                stats[name] = likelihood.score(stats[name].where(stats[name].isfinite(), math.nan))
            mixed = self.mixed or diagnostics.mixing(draws.cpu().numpy())
            judged = mixed if self.sampler.mixes else None
            verdict = judge(target, self.posterior.names, draws, stats, moments, judged, self.capped)
        own, sentences = self.sampler.review(self.state)
        verdict |= own | {"warnings": sentences + verdict["warnings"]}
        if store.thin > 1 and not mixed.converged and (kept := draws[..., 0].numel()) < 4 * diagnostics.LEAST_ESS:
            verdict["warnings"].append(f"thin = {store.thin} leaves {kept:,} draws to judge by. Lower it.")
        if stopped:
            verdict |= {"converged": False, "warnings": [stopped, *verdict["warnings"]]}
        if not self.sampler.exact:
            approximate = f"{self.sampler.name} is approximate: {self.sampler.bias}, so its draws are biased."
            verdict |= {"converged": None, "warnings": [*verdict["warnings"], approximate]}
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "method": self.sampler.name,
            "exact": self.sampler.exact,
            "seed": self.seed,
            "chains": self.chains,
            "draws": draws.shape[1],
            "thin": store.thin,
            "tuned": self.sampler.tuned(self.state),
            "acceptance": store.accepted / store.solved if store.solved else 0.0,
            **verdict,
            "trials": self.steps * self.chains,
            "rejections": self.steps * self.chains - int((self.moves[0] + self.moves[1]).sum()),
            "accepted_fine_solves": int(self.moves[1].sum()),
            **costs(target.ledger),
        }
        if target.laplace:
            values = target.laplace.eigenvalues
            summary["laplace"] = {"rank": len(values), "largest": float(values[0]), "least": float(values[-1])}
        return Result(draws, summary, stats, moments, self.state.filter, target.laplace)

    def _step(self, generator: Generator) -> Info:
        before = self.target.fine.calls
        self.state, info = self.sampler.step(self.state, generator)
        self.steps += 1
        self.moves[self.target.fine.calls > before].add_(info.accepted)
        return info

    def _mixing(self) -> diagnostics.Mixing:
        """Of all parameters if it has converged; else perhaps only of the worst."""
        draws = self.store.draws().cpu().numpy()
        if draws.shape[2] > 2 * WATCHED:
            mixed = diagnostics.mixing(draws[..., diagnostics.least_mixed(draws, WATCHED)])
            if not mixed.converged:
                return mixed
        return diagnostics.mixing(draws)
