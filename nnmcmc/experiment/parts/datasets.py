"""Public velocity models by name: found in the folder ``NNMCMC_DATA``, or downloaded once."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from nnmcmc.io.velocity_model import SQUARED_SLOWNESS, ModelReading
from nnmcmc.util.errors import InputError, suggest

HOST = "https://raw.githubusercontent.com"
TIMEOUT = 20  # Seconds of silence.


class Dataset(NamedTuple):
    """A published model. ``source`` is a repository, a commit and a path."""

    source: str
    sha256: str
    reading: ModelReading
    credit: str

    @property
    def file(self) -> str:
        return self.source.rpartition("/")[2]


MODELS = {
    "marmousi": Dataset(
        "TristanvanLeeuwen/SimpleFWI/6990617ba9746b0a4cabf4e3d6c5916562df4784/example/marm_50.dat",
        "5122da5e753ab745ea0faa2f6eac95fa0c12b6939818c554c2deb1275d469da8",
        ModelReading(unit="km/s", spacing=50.0),
        "Marmousi (Institut Francais du Petrole), as gridded in van Leeuwen's SimpleFWI",
    ),
    "marmousi-small": Dataset(
        "xin2zhang/VIP/4857809b4d4e774595b08ab1905387d8555b88d1/tests/fwi2d/input/marmousi_small.txt",
        "62e15efe09dbc7d0ee38ce463ba46278756a482bc136ad5b3aaf298c16f7a3d2",
        ModelReading(unit="m/s", spacing=20.0),
        "Marmousi2 (Martin, Wiley and Marfurt, 2006), as scaled by Zhang and Curtis",
    ),
    "compass": Dataset(
        "slimgroup/JUDI.jl/655cc4400514fae01bbfb368ce80d96bcd5bb20b/examples/twri/data/BGCompass_tti.jld",
        "99da706df913bd7cbb80bfd2f1c0bf48996cdc9aa0d2ea9e9c15b35f3f212d12",
        ModelReading(unit=SQUARED_SLOWNESS, spacing=12.5, dataset="m"),
        "BG Compass (BG Group, through SLIM)",
    ),
}


def by_name(name: str) -> Dataset:
    if name not in MODELS:
        raise InputError(f"There is no model named {name!r}. {suggest(name, MODELS)} Your own goes in model.file.")
    return MODELS[name]


def fetch(dataset: Dataset) -> Path:
    """Find a model's file, or download it to the user's cache, so ``NNMCMC_DATA`` may be read-only."""
    import pooch

    folder = Path(given).expanduser() if (given := os.environ.get("NNMCMC_DATA")) else None
    for path in (folder / "models" / dataset.file, folder / dataset.file) if folder else ():
        if path.is_file():
            if hashlib.sha256(path.read_bytes()).hexdigest() != dataset.sha256:
                raise InputError(
                    f"{path} is not the published file: its checksum differs. Replace it with "
                    f"{HOST}/{dataset.source}, or give it as model.file."
                )
            return path
    url = f"{HOST}/{dataset.source}"
    cache = Path(pooch.os_cache("nnmcmc"))
    try:
        download = pooch.HTTPDownloader(timeout=TIMEOUT)
        return Path(pooch.retrieve(url, f"sha256:{dataset.sha256}", dataset.file, cache, downloader=download))
    except (OSError, ValueError) as error:
        cause = type(error).__name__ if isinstance(error, OSError) else "what came has the wrong checksum"
        place = f"{folder}" if folder else f"{cache}, or in a folder that NNMCMC_DATA names"
        raise InputError(
            f"{dataset.file} is not on this machine, and could not be downloaded ({cause}). Get it from {url} and "
            f"put it in {place}."
        ) from None
