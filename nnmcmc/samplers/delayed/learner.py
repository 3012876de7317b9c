"""The warm-up that ``nnmcmc`` had in release 0.1.0, as far as is needed to open a run that was stopped in it."""

from dataclasses import dataclass
from typing import Any

from nnmcmc.samplers.base import Adaptation
from nnmcmc.util.serialisation import storable


@storable("learner")
@dataclass(frozen=True)
class Learner:
    """What its surrogate was trained on. Nothing reads these now."""

    target: Any
    modes: Any
    typical: Any
    regressor: Any = None
    points: Any = None
    coarse: Any = None
    coarse_examples: Any = ()
    fine_examples: Any = ()
    acceptances: Any = ()
    final: bool = False
    adopted: bool = False


@storable("surrogate round")
@dataclass(frozen=True)
class Round(Adaptation):
    """One of its rounds, which ends at once. The run's surrogate is then checked as a saved one is."""

    learner: Learner | None
    steps: int
    proposals: Any = ()
    rates: Any = ()

    @property
    def progress(self) -> float:
        return 1.0
