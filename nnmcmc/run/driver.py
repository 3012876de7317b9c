"""The driver: the one loop that warms up, samples, counts, leaves marks to resume from, and decides when to stop."""

import math
from typing import Any

import torch
from torch import Generator

from nnmcmc.approx.mode.precision import rounded_data, unresolved, widen_for_inputs
from nnmcmc.approx.surrogate.saved import SavedFilter
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run import diagnostics
from nnmcmc.run.checkpoint.section import Section
from nnmcmc.run.result import FORMAT_VERSION, Result, costs, judge
from nnmcmc.run.storage import Store
from nnmcmc.samplers.preconditioned import constants
from nnmcmc.samplers.protocol import SAMPLING, Info, Sampler, State
from nnmcmc.util.errors import InputError

STORED = 400e6  # Bytes of draws at which a run that goes on until it converges stops, by default.
WATCHED = 24  # With over twice as many parameters, a check for convergence begins with the worst of them.


class Driver:
    def __init__(self, posterior: Posterior, sampler: Sampler, target: Target, store: Store, seed: int) -> None:
        self.posterior, self.sampler, self.target, self.store = posterior, sampler, target, store
        self.chains, self.seed = target.chains, seed
        self.generator = Generator(target.prior.device).manual_seed(seed % 2**64)
        self.state: State
        self.steps = 0
        self.capped = False
        self.mixed: diagnostics.Mixing | None = None
        self.check_at = store.thin * max(50, math.ceil(diagnostics.MINIMUM_ESS / self.chains))
        self.converged_at: int | None = None
        # Each chain's moves on steps that did not call the fine model, and on those that did.
        self.moves = [torch.zeros(self.chains, dtype=torch.int64, device=target.prior.device) for _ in range(2)]

    def begin(self, section: Section | None, draws: int | None) -> None:
        """From the section's mark, if it has one. ``draws`` is how many are asked for."""
        target, journal = self.target, self.target.context.journal
        if section is not None:
            section.live = {"target": target, "prior": target.prior}
            section.live |= {"regressor": getattr(self.sampler, "regressor", None)}
            section.live |= {"given prior": getattr(getattr(self.sampler, "preconditioner", None), "_prior", None)}
            section.rows_between = self.store.rows_between
            for model in filter(None, (target.fine, target.coarse)):
                model.known_by(section, target.prior.device, check=journal.writable)
            if (mark := section.get("mark", target.prior.device)) is not None:
                if draws is not None and (made := mark["store"]["steps"]) > draws:
                    raise InputError(f"The run has already made {made:,} draws a chain. Ask for at least as many.")
                self._recall(mark, section)
                return
        widen_for_inputs(target)
        self.state = self.sampler.init(target, self.chains, self.generator)
        journal.mark(self._capture, now=True)

    def warm_up(self, until_trained: bool = False) -> None:
        context = self.target.context
        while (phase := self.state.phase) != SAMPLING and not (until_trained and self.sampler.is_trained(self.state)):
            with context.phase(phase):
                while self.state.phase == phase:
                    info = self._step()
                    self.state = self.sampler.adapt(self.state, info, self.generator)
                    context.progress(self.state.progress)
                    context.journal.mark(self._capture)

    def draw(self, draws: int | None, max_draws: int | None) -> None:
        context, store, thin = self.target.context, self.store, self.store.thin
        cap = min(self.sampler.cap_at(self.state), STORED / (8 * self.posterior.dim)) * thin
        limit = draws or max_draws or max(100, math.ceil(cap / self.chains))
        expected = draws or 1.5 * self.check_at
        with context.phase(SAMPLING):
            while store.steps < limit and (draws or self.converged_at != store.steps):
                info = self._step()
                store.add(self.state.point, info)
                context.progress((done := store.steps) / min(expected, limit))
                if draws is None and done >= self.check_at:
                    mixed = self._mixing()
                    context.progress(note=f"ESS {mixed.ess.min():.0f}, R-hat {mixed.rhat.max():.3f}")
                    if mixed.converged:
                        self.mixed, self.converged_at = mixed, done
                    expected = done * max(1.1, diagnostics.MINIMUM_ESS / max(mixed.ess.min(), 1.0))
                    near = expected < 1.5 * done and self.posterior.dim <= 2 * WATCHED
                    self.check_at = done + max(5 * thin, int(done * (0.03 if near else 0.2)))
                context.journal.mark(self._capture)
            self._finish()
        self.capped = draws is None and self.converged_at != store.steps

    def take_particles(self) -> None:
        """Where they stand, as one draw each, for a look at an unfinished descent."""
        moved, certain, unknown = constants(self.chains, self.target.prior.device)
        self.store.add(self.state.point, Info(self.state.point, moved, moved, certain, unknown))

    def result(self, stopped: str | None = None) -> Result:
        store, target, likelihood = self.store, self.target, self.target.likelihood
        with target.context.phase("diagnostics"), torch.no_grad():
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
            faults = unresolved(target, self.posterior.names, draws, store.accepted, may_solve=not stopped)
            faults += target.prior.faults_in(draws, log_prior)
        verdict["converged"] &= not faults
        verdict["warnings"] = faults + verdict["warnings"] + rounded_data(target)
        own, sentences = self.sampler.review(self.state)
        verdict |= own | {"warnings": sentences + verdict["warnings"]}
        if store.thin > 1 and not mixed.converged and (kept := draws[..., 0].numel()) < 4 * diagnostics.MINIMUM_ESS:
            verdict["warnings"].append(f"thin = {store.thin} leaves {kept:,} draws to judge by. Lower it.")
        if stopped:
            verdict |= {"converged": False, "warnings": [stopped, *verdict["warnings"]]}
        if not self.sampler.exact:
            approximate = f"{self.sampler.name} is approximate: {self.sampler.bias}, so its draws are biased."
            if target.prior.has_gaps and self.sampler.needs_gradient:
                approximate += " No gradient sees across a gap in the prior, so the pieces' weights may be far off."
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
            **costs(target.context),
        }
        if target.laplace:
            values = target.laplace.eigenvalues
            summary["laplace"] = {"rank": len(values), "largest": float(values[0]), "least": float(values[-1])}
        if (journal := target.context.journal).path:
            summary["checkpoints"] = {"count": journal.saves, "seconds": journal.seconds}
        return Result(draws, summary, stats, moments, self.saved_filter(), target.laplace)

    def saved_filter(self) -> SavedFilter | None:
        return SavedFilter.of(self.state.filter, self.sampler.name, self.target)

    def _step(self) -> Info:
        before = self.target.fine.calls
        self.state, info = self.sampler.step(self.state, self.generator)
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

    def _finish(self) -> None:
        """Before the result is worked out, so that more draws go on as if there had been no stop."""
        self.target.context.journal.mark(self._capture, now=True)
        self.target.context.journal.save()

    def _capture(self) -> tuple[dict[str, Any], int]:
        """States never change, so this costs microseconds."""
        tally, rows = self.store.tally()
        return {
            "state": self.state,
            "generator": self.generator.get_state().numpy().tobytes(),
            "target": self.target.learnt(),
            "store": tally,
            "moves": [moves.clone() for moves in self.moves],
            **{name: getattr(self, name) for name in ("steps", "check_at", "converged_at")},
        }, rows

    def _recall(self, mark: dict[str, Any], section: Section) -> None:
        if self.target.context.journal.writable:  # A report may be drawn on another kind of device.
            self.generator.set_state(torch.frombuffer(bytearray(mark["generator"]), dtype=torch.uint8))
        self.target.recall(mark["target"])
        self.store.recall(mark["store"], section.rows(self.target.prior.device))
        for name in ("state", "moves", "steps", "check_at", "converged_at"):
            setattr(self, name, mark[name])
