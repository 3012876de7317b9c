"""A run's draws, with their summary."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from nnmcmc._version import __version__
from nnmcmc.approx.laplace import LaplaceApproximation
from nnmcmc.approx.surrogate.saved import SavedFilter
from nnmcmc.problem.layout import Layout
from nnmcmc.run import diagnostics
from nnmcmc.run.storage import Moments
from nnmcmc.util.errors import suggest

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """Hold a run's draws, with their summary and statistics. ``sample`` returns it.

    Attributes:
        draws: ``(chains, draws, dim)`` in the user's units, warm-up left out. A dict of priors lies in its
            order, each array row by row. An inferred noise level is a further, last column.
        summary: the dict that a run's summary.json holds. Check its ``converged`` and ``warnings``; docs/outputs.md has
            every key.
        stats: ``(chains, draws)`` tensors. ``lp`` is the log posterior density and ``misfit`` the draw's
            fit, as ``summary["misfit_name"]`` names it. ``solved`` and ``accepted`` say what became of the
            step's proposal, whose fit was ``proposal_misfit``, and by the surrogate ``predicted_misfit``.
            A method may add its own, such as ``acceptance_rate``.
        moments: the ``(dim,)`` ``mean``, ``variance`` and ``skewness``, over all draws before thinning.
        laplace: the approximation that proposed or preconditioned, if one did.

    Example:
        >>> result = nnmcmc.sample(posterior, "hmc")
        >>> converged, mean = result.summary["converged"], result.draws.mean((0, 1))
    """

    draws: Tensor = field(repr=False)
    summary: dict[str, Any]
    stats: dict[str, Tensor] = field(repr=False)
    moments: Moments = field(repr=False)
    _filter: SavedFilter | None = field(default=None, repr=False)
    laplace: LaplaceApproximation | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)

    def __getitem__(self, name: str) -> Tensor:
        """Select the draws of one parameter by its name.

        Args:
            name: a name of the prior, a row of the summary such as ``beta[0]``, or ``sigma`` if that was inferred.

        Returns:
            The ``(chains, draws, *shape)`` draws, where ``shape`` is that of the named prior.

        Example:
            >>> rate = nnmcmc.sample(posterior, "mala")["rate"]
        """
        named = self._named()
        if name not in named:
            raise KeyError(f"The result has no parameter {name!r}. {suggest(str(name), named)}")
        return named[name]

    def __contains__(self, name: object) -> bool:
        return name in self._named()

    def _named(self) -> dict[str, Tensor]:
        columns = {row["name"]: self.draws[..., i] for i, row in enumerate(self.summary["parameters"])}
        return (self._layout.split(self.draws[..., -self._layout.dim :]) if self._layout else {}) | columns

    def to_arviz(self) -> Any:
        """Convert the draws and their statistics for ArviZ.

        A dict of priors gives a variable for each name. Any other prior gives one, ``parameters``. An inferred noise
        level is the variable ``sigma``.

        Returns:
            An ``InferenceData`` under ArviZ 0.x, and an xarray ``DataTree`` under 1.x.

        Example:
            >>> draws = nnmcmc.sample(posterior, "mala").to_arviz().posterior["parameters"]
            >>> draws.dims
            ('chain', 'draw', 'parameter')
        """
        import xarray

        arviz, groups = diagnostics.arviz(), self._groups()
        if self._layout:
            groups["posterior"] = _by_name(groups["posterior"], self._layout)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def _groups(self) -> dict[str, "xarray.Dataset"]:
        import xarray

        steps = {"chain": np.arange(self.draws.shape[0]), "draw": self.summary["thin"] * np.arange(self.draws.shape[1])}
        attributes = {
            "inference_library": "nnmcmc",
            "inference_library_version": __version__,
            "format_version": FORMAT_VERSION,
            "method": self.summary["method"],
            "exact": int(self.summary["exact"]),
        }
        names = [_netcdf_text(row["name"]) for row in self.summary["parameters"]]
        draws = {"parameters": ((*steps, "parameter"), self.draws.cpu().numpy())}
        stats = {name: (tuple(steps), values.cpu().numpy()) for name, values in self.stats.items()}
        groups = {
            "posterior": xarray.Dataset(draws, {**steps, "parameter": names}, attributes),
            "sample_stats": xarray.Dataset(stats, steps, attributes),
        }
        if self.laplace is not None:
            spectrum = {"eigenvalue": ("direction", self.laplace.eigenvalues.cpu().numpy())}
            groups["laplace"] = xarray.Dataset(spectrum, attrs=attributes)
        return groups


def _by_name(posterior: "xarray.Dataset", layout: Layout) -> "xarray.Dataset":
    """Turn the last of the ``parameters`` into a variable for each name, with ArviZ's default names for its axes."""
    named = posterior.isel(parameter=slice(-layout.dim))
    if not named.sizes["parameter"]:
        named = named.drop_dims("parameter")
    for name, values in layout.split(posterior["parameters"].to_numpy()[..., -layout.dim :]).items():
        axes = {f"{name}_dim_{axis}": np.arange(size) for axis, size in enumerate(values.shape[2:])}
        named = named.assign_coords(axes).assign({name: (("chain", "draw", *axes), values)})
    return named


def _netcdf_text(name: str) -> str:
    """Write NUL and lone surrogates as Python's escapes. They are the only characters that netCDF cannot hold."""
    return name.replace("\0", r"\x00").encode("utf-8", "backslashreplace").decode("utf-8")
