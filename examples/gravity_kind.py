"""A kind of experiment: the position, depth and mass of a buried sphere, from a gravity profile."""

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field

import nnmcmc

G = 6.674e-11 * 1e5 * 1e9  # For mGal, from millions of tonnes.


class Data(nnmcmc.SettingsTable):
    file: str = Field(description="the path of a table with the columns x_m and gravity_mgal")
    sigma: float = Field(default=0.01, gt=0, description="the noise in mGal, above zero")


class Settings(nnmcmc.Settings):
    FILES = ("data.file",)
    data: Data


def read_profile(experiment):
    table = np.genfromtxt(experiment.settings.data.file, delimiter=",", names=True)
    if not {"x_m", "gravity_mgal"} <= set(table.dtype.names):
        raise nnmcmc.InputError("data.file needs the columns x_m and gravity_mgal.")
    return [torch.tensor(table[name].copy(), device=experiment.device) for name in ("x_m", "gravity_mgal")]


class Gravity(nnmcmc.Kind):
    settings = Settings

    def build(self, experiment, context):
        x, gravity = read_profile(experiment)

        def forward(parameters):  # (n, 3) to (n, stations)
            centre, depth, mass = parameters.T[..., None]
            return G * mass * depth / ((x - centre) ** 2 + depth**2) ** 1.5

        prior = torch.distributions.Uniform(x.new_tensor([x.min(), 10, 0]), x.new_tensor([x.max(), 500, 10]))
        likelihood = nnmcmc.GaussianLikelihood(forward, gravity, experiment.settings.data.sigma)
        return nnmcmc.Posterior(prior, likelihood, names=["x", "depth", "mass"])

    def constants(self, experiment):
        return {"x": ("datum", read_profile(experiment)[0].cpu().numpy())}

    def figures(self, summary, groups):
        def profile():
            data = groups["constant_data"]
            axes = Figure((8, 4), layout="constrained").subplots()
            axes.plot(data["x"], data["observed"], "k.", data["x"], data["fitted"], "C0")
            axes.set(xlabel="x, m", ylabel="gravity, mGal")
            return axes.figure

        if "fitted" in groups["constant_data"]:  # An unfinished run has none.
            yield "profile", "The profile", "The data, and what the posterior median predicts.", profile
        yield from super().figures(summary, groups)
