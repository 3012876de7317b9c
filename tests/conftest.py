import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data, which is no part of the project."""
    folder = Path(os.environ.get("NNMCMC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "wells").is_dir():
        pytest.skip("no public data; set NNMCMC_DATA to their folder")
    return folder
