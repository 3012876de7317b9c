import os
from pathlib import Path

import hypothesis
import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data, which is no part of the project."""
    folder = Path(os.environ.get("NNMCMC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "wells").is_dir():
        pytest.skip("no public data; set NNMCMC_DATA to their folder")
    return folder


# The same examples on every run, and none kept on disk.
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=150)
hypothesis.settings.load_profile("seeded")
