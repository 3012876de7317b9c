"""The driver: the one loop that warms up, samples, counts, takes snapshots to resume from, and decides when to stop."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator

from nnmcmc.approx.flat_scales import with_flat_scales
from nnmcmc.approx.mode.precision import precise_for_inputs
from nnmcmc.problem.posterior import Posterior
from nnmcmc.problem.target import Target
from nnmcmc.run import diagnostics
from nnmcmc.run.checkpoint import format1
from nnmcmc.run.checkpoint.section import SNAPSHOT, Section
from nnmcmc.run.columns import Columns
from nnmcmc.run.context import RunContext
from nnmcmc.run.propriety import improper_at
from nnmcmc.run.recognition import recognise_model
from nnmcmc.run.storage import DrawFile, Store
from nnmcmc.run.verdict import Evidence, never_crosses
from nnmcmc.samplers.base import Chains, Info, Move, Sampler, everywhere
from nnmcmc.util.errors import InputError

SAMPLING = "sampling"
# These are empirical.
STORED = 400e6  # Bytes of draws at which a run that goes on until it converges stops, by default,
MINIMUM_CAP = 100  # though not before each chain has this many.
WATCHED = 200  # With over twice as many parameters, a check for convergence begins with so many, evenly spread.
IMPROPER_DRAWS = 10  # Of each chain, at which a run that can never converge stops.
FIRST_CHECK = 50  # Kept draws of each chain, at least, before the first check,
BETWEEN_CHECKS = 5  # and between two.
NO_CROSSING = 0.1  # Chains that have not left their modes in this fraction of the cap could not weigh them by its end.
NEAR = 1.5  # A run is near its end if it should converge within this many times its length so far.
# The fractions by which a run grows between checks: near its end; there, if checks are costly or cannot foresee the
# end; and elsewhere.
GROWTH = (0.03, 0.1, 0.2)


class Request(NamedTuple):
    """What ``sample`` is asked for, beside the posterior. Convergence is first checked at ``least`` draws in all."""

    sampler: Sampler
    chains: int
    seed: int
    draws: int | None = None
    max_draws: int | None = None
    thin: int = 1
    least: int = diagnostics.MINIMUM_ESS


class Driver:
    """Runs one request.

    Attributes:
        warnings: those of the run so far, which its context collects.
        steps: of each chain, warm-up included.
        moves: each chain's accepted steps that did not call the fine model, and those that did.
        converged_at: the steps at which a check last ended the run: as converged, or for a fault that would last.
        mixed: the diagnostics of all parameters at that check, if it has just made them.
        capped: whether it stopped unconverged, at its cap.
        improper: the fault, if the posterior is seen to be improper from the chains' starts.
    """

    def __init__(
        self, posterior: Posterior, request: Request, context: RunContext, file: DrawFile | None, warnings: list[str]
    ) -> None:
        self.posterior = posterior
        self.request = request
        self.context = context
        self.warnings = warnings
        self.sampler = request.sampler
        self.chains: Chains
        self.generator = Generator(posterior.space.device).manual_seed(request.seed % 2**64)
        self.columns = Columns(posterior)
        self.store = Store(self._to_parameters, request.chains, posterior.dim, request.thin, file)
        self.steps = 0
        self.moves = [torch.zeros(request.chains, dtype=torch.int64, device=self.generator.device) for _ in range(2)]
        self.check_at = request.thin * max(FIRST_CHECK, math.ceil(request.least / request.chains))
        self.converged_at: int | None = None
        self.mixed: diagnostics.Mixing | None = None
        self.capped = False
        self.improper: list[str] = []

    @property
    def target(self) -> Target:
        """The posterior, as initialisation has left it."""
        return self.chains.start.target

    def begin(self, section: Section | None) -> None:
        """Initialise the chains, or restore them from the section's snapshot if it has one."""
        target = Target.of(self.posterior, self.context, self.request.chains)
        if section is not None:
            section.live = self._live(target)
            section.rows_between = self.store.rows_between
            for model in target.models:
                recognise_model(model, section, target.prior.device, check=self.context.journal.writable)
            if SNAPSHOT in section.saved["values"]:
                self._restore(format1.read_snapshot(section, SNAPSHOT, target, self.sampler), section)
                return
        self.warnings += target.prior.warnings
        self.chains = self.sampler.init(
            with_flat_scales(precise_for_inputs(target)), self.request.chains, self.generator
        )
        self._check_propriety()
        self.context.journal.snapshot(self._capture, now=True)

    def _check_propriety(self) -> None:
        """Look for an improper posterior. Its trajectories never turn, so gradient methods then skip their warm-up."""
        point = self.chains.state.point
        self.improper = improper_at(self.target, self.columns.names, point.position, point.misfit)
        if self.improper and self.sampler.in_use(self.chains).needs_gradient and self.sampler.exact:
            self.chains = replace(self.chains, adaptation=None)

    def warm_up(self, until_trained: bool = False) -> None:
        """Step and adapt until no adaptation is left or, if asked, until the surrogate is final."""

        def phase() -> str | None:
            trained = until_trained and self.sampler.is_trained(self.chains)
            return None if self.chains.adaptation is None or trained else self.chains.adaptation.phase

        while name := phase():
            with self.context.phase(name):
                while phase() == name:
                    if self.chains.adaptation.progress < 1:
                        info = self._step()
                        self.chains = self.chains.adaptation.update(self.chains, info, self.generator)
                    self.context.progress(self.chains.adaptation.progress)
                    if self.chains.adaptation.progress >= 1:
                        self.chains = self.sampler.after_adaptation(self.chains, self.generator)
                    self.context.journal.snapshot(self._capture)

    def draw(self) -> None:
        """Make the draws that were asked for, or go on until the run converges, shows that it cannot, or is capped."""
        store, draws = self.store, self.request.draws
        cap = min(self.sampler.cap_at(self.chains), STORED / (8 * self.posterior.dim)) * store.thin
        limit = draws or self.request.max_draws or max(MINIMUM_CAP, math.ceil(cap / self.request.chains))
        limit = min(limit, IMPROPER_DRAWS * store.thin) if self.improper and not draws else limit
        expected = draws or NEAR * self.check_at
        with self.context.phase(SAMPLING):
            while store.steps < limit and (draws or self.converged_at != store.steps):
                info = self._step()
                store.add(self.columns.to_store(self.chains.state.point, self.generator), info)
                self.context.progress(store.steps / min(expected, limit))
                if draws is None and store.steps >= self.check_at:
                    expected = self._check(limit)
                self.context.journal.snapshot(self._capture)
            # Before the result is worked out, so that more draws go on as if there had been no stop.
            self.context.journal.snapshot(self._capture, now=True)
            self.context.journal.save()
        self.capped = draws is None and self.converged_at != store.steps

    def take_particles(self) -> None:
        """Store the particles where they stand, as one draw each, for a look at an unfinished descent."""
        point = self.columns.to_store(self.chains.state.point, self.generator)
        self.store.add(point, Move(point, everywhere(self.request.chains, point.position.device)))

    def _step(self) -> Info:
        fine = self.chains.density.fine
        before = fine.calls
        self.chains, info = self.chains.step(self.generator)
        self.steps += 1
        self.moves[fine.calls > before].add_(info.accepted)
        return info

    def _check(self, limit: int) -> float:
        """See whether the run should end before ``limit``, and plan the next check. Return the draws that it needs."""
        done, kept = self.store.steps, self.store.draws()
        draws = self.columns.to_judge(kept.cpu().numpy())
        stride = draws.shape[2] // WATCHED
        mixed = diagnostics.mixing(draws[..., :: max(stride, 1)])
        if costly := stride > 1 and mixed.converged:
            mixed = diagnostics.mixing(draws)
        self.context.progress(note=f"ESS {mixed.minimum_ess:.0f}, R-hat {mixed.rhat.max():.3f}")
        evidence = Evidence.of(self.sampler, self.chains, self.store)
        trapped = done >= NO_CROSSING * limit and never_crosses(self.chains.start, kept[..., : self.target.prior.dim])
        if trapped or evidence.lasting_faults or (mixed.converged and not evidence.passing_faults):
            self.mixed = mixed if len(mixed.ess) == draws.shape[2] else None
            self.converged_at = done
        expected = done * min(max(1 + GROWTH[0], mixed.shortfall), diagnostics.MINIMUM_ESS)
        growth = GROWTH[2] if expected >= NEAR * done else GROWTH[1] if costly or evidence.passing_faults else GROWTH[0]
        self.check_at = done + max(BETWEEN_CHECKS * self.store.thin, int(done * growth))
        return expected

    def _to_parameters(self, position: torch.Tensor) -> torch.Tensor:
        return self.columns.to_draws(self.target.prior, position)

    def _live(self, target: Target) -> dict[str, Any]:
        """Name the objects that a snapshot refers to and does not hold."""
        return {f"{model.level} model": model for model in target.models} | {
            "posterior's prior": target.prior,
            "start": target.start,
            "context": self.context,
            "regressor": getattr(self.sampler, "regressor", None),
            "given prior": getattr(getattr(self.sampler, "preconditioner", None), "_prior", None),
        }

    def _capture(self) -> tuple[dict[str, Any], int]:
        """Return the run's whole state, and its number of kept rows. Chains never change, so it copies little."""
        tally, rows = self.store.tally()
        return {
            "chains": self.chains,
            "generator": self.generator.get_state().numpy().tobytes(),
            "models": [(one.minimum_misfit, one.differentiable, one.dtype is None) for one in self.target.models],
            "warnings": list(self.warnings),
            "nan_solves": self.context.nan_solves,
            "improper": self.improper,
            "failures": dict(self.context.failures),
            "store": tally,
            "moves": [moves.clone() for moves in self.moves],
            **{name: getattr(self, name) for name in ("steps", "check_at", "converged_at")},
        }, rows

    def _restore(self, snapshot: dict[str, Any], section: Section) -> None:
        if self.request.draws is not None and (made := snapshot["store"]["steps"]) > self.request.draws:
            raise InputError(f"The run has already made {made:,} draws a chain. Ask for at least as many.")
        if self.context.journal.writable:  # A report may be drawn on another kind of device.
            self.generator.set_state(torch.frombuffer(bytearray(snapshot["generator"]), dtype=torch.uint8))
        for name in ("chains", "moves", "steps", "check_at", "converged_at"):
            setattr(self, name, snapshot[name])
        for model, facts in zip(self.target.models, snapshot["models"], strict=True):
            model.minimum_misfit, model.differentiable, takes_any_dtype = facts
            model.dtype = None if takes_any_dtype else self.target.prior.own_dtype
        self.warnings += snapshot["warnings"]
        self.context.nan_solves = snapshot["nan_solves"]
        self.improper = snapshot.get("improper", [])
        self.context.failures = snapshot.get("failures", {})
        self.store.restore(snapshot["store"], section.rows(self.target.prior.device))
