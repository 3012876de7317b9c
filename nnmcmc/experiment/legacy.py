"""What runs of release 0.1.0 did not store, and is known of them all the same."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import Dataset

# The names of its figures. Its reports embed them without their names.
FIGURE_NAMES = (
    "columns costs data_fit densities depth_density descent errors filter fit gathers intervals line log marginals "
    "misfits models moments parameters pick_fit profile sections spectra spectrum subsets survey time_fit traces "
    "velocity velocity_moments wavelet"
)


def stored_kind(groups: dict[str, "Dataset"]) -> str:
    """Return the name of a stored run's kind. A ``vsp`` had none if simulated, and is "recorded" if not."""
    name = groups["constant_data"].attrs.get("kind", "vsp")
    return "vsp" if name == "recorded" else name
