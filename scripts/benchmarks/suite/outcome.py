"""What a run of any method gives, before it is scored."""

from dataclasses import dataclass, field

import numpy as np

from nnmcmc.run.diagnostics import mixing

ESS = 400  # The accuracy that every method is asked for.
OUT_OF_TIME = "It was stopped at the limit on processor seconds."


@dataclass
class Outcome:
    """A run's draws and costs.

    Attributes:
        seconds: processor seconds.
        solves: calls of the fine model, everything counted, with a gradient as two; None if they are not known.
        draws: ``(chains, draws, dim)`` parameters; None if it gave none.
        weights: ``(chains, draws)``, if the draws are weighted.
        notes: its warnings, or why it ended early.
    """

    seconds: float
    solves: int | None = None
    converged: bool = False
    draws: np.ndarray | None = None
    weights: np.ndarray | None = None
    coarse_solves: int = 0
    log_evidence: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def ess(self) -> float:
        """Kish's ESS of weighted draws; for chains, the lesser of bulk and tail ESS, of the worst parameter."""
        if self.draws is None:
            return 0.0
        if self.weights is not None:
            return float(self.weights.sum() ** 2 / (self.weights**2).sum())
        return float(np.nan_to_num(mixing(self.draws).minimum_ess))
