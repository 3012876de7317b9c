"""Every module of a release still imports, with the public names that it held and the types that those give."""

import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import nnmcmc


@pytest.mark.parametrize(
    "listing", sorted(Path(__file__).parent.glob("release-*/modules.txt")), ids=lambda path: path.parent.name
)
def test_every_released_module_imports_with_its_names(listing):
    for line in listing.read_text().splitlines():
        path, *names = line.split()
        module = import_module(path)
        for name in names:
            assert getattr(module, name) is getattr(nnmcmc, name, getattr(module, name)), line


def test_an_old_path_is_the_new_module_in_a_fresh_process():
    code = (
        "import nnmcmc.checkpoint.journal, nnmcmc.run.checkpoint.journal; from nnmcmc.samplers import hmc;"
        "assert nnmcmc.checkpoint.journal is nnmcmc.run.checkpoint.journal and hmc.HMC is nnmcmc.HMC;"
        "assert nnmcmc.errors.InputError is nnmcmc.InputError"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_pickle_that_names_an_old_path_loads():
    assert pickle.loads(b"cnnmcmc.samplers.hmc\nHMC\n.") is nnmcmc.HMC


def test_a_module_that_never_was_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("nnmcmc.checkpoint.nothing")


def test_the_package_has_no_loose_modules():
    assert {path.name for path in Path(nnmcmc.__file__).parent.glob("*.py")} == {
        "__init__.py",
        "__main__.py",
        "_version.py",
    }
