"""The surrogate of ``nnmcmc``: an expert for each separate region of the posterior, trusted only near its examples."""

import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from nnmcmc.approx.surrogate.examples import DEEPEST, Examples, Frame, chi_squared
from nnmcmc.approx.surrogate.network import Regression
from nnmcmc.approx.surrogate.process import GaussianProcess
from nnmcmc.approx.surrogate.regression import Part, Surrogate
from nnmcmc.problem.priors import Prior
from nnmcmc.util.serialisation import storable

# All are empirical.
ANCHORS = 768  # The most examples that mark out where an expert is trusted.
NEIGHBOURS = 6  # Each is trusted as far as its so-many-th neighbour, or one standard deviation,
REACH = 1.5  # times the root of this.
# Outside, the density is lowered as fast as the volume grows, and its log by this times the excess besides. A steep
# wall would cut off real tails, in which a chain sticks, whereas false mass only wastes proposals.
WALL = 0.1
SMALLEST = 1e-6  # Squared distance.
FLOOR_MARGIN = 2.0  # Below the best of those neighbours, in standard deviations of a Gaussian's chi-squared.


@storable("trust region")
class TrustRegion(Part):
    """Bounds a regression by the examples nearby, since far from them it may dig false peaks.

    Attributes:
        anchors: some examples, whitened.
        squared_radii: of a ball around each. Together these follow a curved tail as no ellipsoid can. An example
            beyond the tails has none.
        floors: the least misfit that is believed where each is the nearest.
    """

    centre: Tensor
    whitening: Tensor
    anchors: Tensor
    squared_radii: Tensor
    floors: Tensor

    @staticmethod
    def around(examples: Examples, failed: Tensor, frame: Frame) -> "TrustRegion":
        """Make the region of some examples, and of ``(n, dim)`` inputs at which the model ``failed``."""
        examples = examples.rows(slice(None, None, math.ceil(len(examples.depth) / ANCHORS)))
        misfits, likely = chi_squared(examples.outputs), examples.depth <= examples.depth.min() + DEEPEST
        anchors = frame.whiten(torch.cat([examples.inputs, failed[-ANCHORS:]]))
        distances, pad = torch.cdist(anchors, anchors), (0, len(anchors) - len(misfits))
        highest = float(misfits[likely].max()) + examples.bulk
        misfits, likely = functional.pad(misfits.clamp(max=highest), pad, value=highest), functional.pad(likely, pad)
        neighbours = distances.topk(min(NEIGHBOURS + 1, len(anchors)), largest=False).indices
        radii = distances[:, likely].kthvalue(min(NEIGHBOURS + 1, int(likely.sum()))).values.clamp(min=1)
        return TrustRegion(
            centre=frame.centre,
            whitening=frame.whitening,
            anchors=anchors,
            squared_radii=radii.square().where(likely, 0.0),
            floors=misfits[neighbours].amin(1) - FLOOR_MARGIN * math.sqrt(2 * anchors.shape[1]),
        )

    def forward(self, inputs: Tensor) -> "Bounds":
        z, anchors = ((inputs - self.centre) @ self.whitening).float(), self.anchors.float()
        distances = torch.addmm(anchors.square().sum(1), z, anchors.T, alpha=-2).add_(z.square().sum(1, keepdim=True))
        nearest, index = distances.clamp_(min=SMALLEST).min(1)
        outside = (distances.div_(self.squared_radii.float()).amin(1).double() - REACH).clamp(min=0)
        lowering = inputs.shape[1] / 2 * outside.log1p() + WALL * outside
        return Bounds(nearest.double(), lowering, self.floors[index])


class Bounds(NamedTuple):
    """What a trust region says of ``(n,)`` inputs.

    Attributes:
        distance: to the nearest example, whitened and squared.
        lowering: of the log density. It is zero within the region.
    """

    distance: Tensor
    lowering: Tensor
    floor: Tensor


@storable("expert")
class Expert(Part):
    """Maps ``(n, dim)`` inputs to ``(n,)`` misfits in units of chi-squared, as the sum of up to three regressions.

    Attributes:
        least: a bound on the first output. Beside a residual, that is a sum of squares.
    """

    base: Regression | None
    network: Regression | None
    process: GaussianProcess | None
    region: TrustRegion
    least: Tensor

    @staticmethod
    def of(outputs: Tensor, region: TrustRegion, **parts: nn.Module | None) -> "Expert":
        """Make an expert of some of the three ``parts``, given the ``outputs`` of its examples."""
        least = outputs[:, 0].min() if outputs.shape[1] > 1 else outputs.new_tensor(-math.inf)
        return Expert(**{"base": None, "network": None, "process": None} | parts, region=region, least=least)

    def forward(self, inputs: Tensor) -> Tensor:
        parts = [part(inputs) for part in (self.base, self.network, self.process) if part is not None]
        outputs, bounds = sum(parts[1:], parts[0]), self.region(inputs)
        outputs[:, 0].clamp_(min=self.least)
        return (chi_squared(outputs).maximum(bounds.floor) + 2 * bounds.lowering).nan_to_num(math.inf, math.inf)


@storable("experts")
class Experts(Surrogate):
    """Maps ``(n, dim)`` parameters to ``(n,)`` predicted misfits, each by the expert whose frame is nearest.

    Attributes:
        unit: the misfit that adds one to chi-squared.
        free: whether it works in the prior's free coordinates, for a file to record.
    """

    unit: Tensor
    free: Tensor

    def __init__(self, prior: Prior | None, experts: list[Expert], unit: Tensor, free: Tensor) -> None:
        super().__init__(prior, unit=unit, free=free)
        self.experts = nn.ModuleList(experts)

    @property
    def regions(self) -> list[TrustRegion]:
        return [cast(Expert, expert).region for expert in self.experts]

    def bounds(self, inputs: Tensor) -> Bounds:
        """Return what the most trusting region says of each input."""
        return Bounds(
            *(torch.stack(one).amin(0) for one in zip(*(region(inputs) for region in self.regions), strict=True))
        )

    def stored(self) -> dict[str, Any]:
        return {"prior": self.prior, "experts": list(self.experts), "unit": self.unit, "free": self.free}

    def forward(self, parameters: Tensor) -> Tensor:
        inputs = self.coordinates(parameters)
        if len(self.experts) == 1:
            return self.unit * self.experts[0](inputs)
        owners, misfits = nearest(self.regions, inputs), torch.empty_like(inputs[:, 0])
        for index in owners.unique().tolist():
            rows = owners == index
            misfits[rows] = self.experts[index](inputs[rows])
        return self.unit * misfits


def nearest(frames: list[Any], inputs: Tensor) -> Tensor:
    """Return the index of the frame from which each input is the fewest standard deviations away."""
    centres, matrices = (torch.stack([getattr(frame, name) for frame in frames]) for name in ("centre", "whitening"))
    return torch.linalg.vector_norm((inputs - centres[:, None]) @ matrices, dim=2).nan_to_num(torch.inf).argmin(0)
