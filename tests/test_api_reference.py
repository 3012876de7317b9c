"""The docstrings of the public names against their signatures, and their examples."""

import doctest
import inspect
import re
from dataclasses import fields, replace

import pytest
import torch
from manual_pages import PAGES, run_examples, text_of

import nnmcmc
from nnmcmc import samplers

PUBLIC = {name: getattr(nnmcmc, name) for name in nnmcmc.__all__ if name != "__version__"}
PUBLIC |= {f"samplers.{name}": getattr(samplers, name) for name in samplers.__all__}

# By name, the methods that the reference shows.
ENTRY = re.compile(r"^::: nnmcmc\.(\S+)\n((?: .*\n)*)", re.MULTILINE)
ENTRIES = [entry for page in PAGES if page.startswith("api/") for entry in ENTRY.findall(text_of(page))]
SHOWN = {name: re.findall(r"\w+", "".join(re.findall(r"members: \[(.*)\]", options))) for name, options in ENTRIES}
METHODS = [(name, method) for name, methods in SHOWN.items() for method in methods]

# By base class, the methods that the reference leaves out: torch's own, and those that only nnmcmc calls.
LEFT_OUT = {
    torch.distributions.Distribution: "expand log_prob rsample sample log_prob_and_gradient",
    nnmcmc.GaussianLikelihood.__mro__[1]: "band by_rows from_misfit minibatch misfit misfit_and_gradient misfit_of "
    "parts poor_fit projected residual score slope to_misfit weight",
    nnmcmc.NumPyModel.__mro__[1]: "each evaluate pull_back tried",
    nnmcmc.Separable: "band rows_at_once transposed",
    samplers.Kernel: "asymmetry init preconditioned_by propose retuned step test tuning_rate",
    samplers.CovarianceWindows: "planned update",
    samplers.DualAveraging: "restarted",
    samplers.Warmup: "update",
}


def section(item, *headings):
    found = re.findall(rf"^(?:{'|'.join(headings)}):\n((?:(?: .*)?\n)*)", f"{inspect.getdoc(item)}\n", re.MULTILINE)
    return "".join(found)


def described(item, *headings):
    lines = re.findall(r"^    ([\w*, ]+): \S", section(item, *headings), re.MULTILINE)
    return {name.strip("* ") for line in lines for name in line.split(",")}


def arguments(item):
    if item is nnmcmc.InputError:  # It has no signature but that of any exception.
        return set()
    return {name for name in inspect.signature(item).parameters if name != "self" and name[0] != "_"}


def faults_of(item):
    """What a docstring lacks, but for its example."""
    first, _, rest = inspect.cleandoc(item.__doc__ or "").partition("\n")
    faults = [] if first.endswith(".") and rest[:1] in ("", "\n") else ["a first line that stands alone"]
    said = described(item, "Args", *["Attributes"] * (item is nnmcmc.Result))  # Only a run makes a Result.
    faults += [f"the argument {name}" for name in sorted(arguments(item) - said)]
    if item is not nnmcmc.SettingsTable:  # It describes what its subclasses take.
        faults += [f"no argument is called {name}" for name in sorted(said - arguments(item))]
    if inspect.isfunction(item) and item.__annotations__["return"] is not None and not section(item, "Returns"):
        faults.append("its result")
    return faults


def test_the_reference_shows_every_public_name_once():
    assert sorted(name for name, _ in ENTRIES) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_its_result_and_an_example(name):
    assert not faults_of(PUBLIC[name])
    assert name.rpartition(".")[2].lower() in section(PUBLIC[name], "Example").lower()


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_a_public_method_has_them_too(name, method):
    """Its example may be its class's, if that uses it."""
    function = getattr(PUBLIC[name], method)
    assert not faults_of(function)
    assert section(function, "Example") or method == "__call__" or f"{method}(" in section(PUBLIC[name], "Example")


@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if inspect.isclass(item)])
def test_no_method_is_left_out_by_oversight(name):
    item = PUBLIC[name]
    if issubclass(item, samplers.Sampler):  # A sampler's methods serve the run's loop alone.
        return
    members = inspect.getmembers(item, inspect.isfunction)
    ours = {key for key, member in members if member.__module__.startswith("nnmcmc.")}
    public = {key for key in ours if key[0] != "_" or key in ("__call__", "__getitem__")}
    left_out = {key for base, keys in LEFT_OUT.items() if issubclass(item, base) for key in keys.split()}
    assert not public - left_out - set(SHOWN[name])


def test_a_poor_docstring_would_be_noticed():
    def scaled(values: list, factor: float) -> list:
        """Scale the values
        by a factor.

        Args:
            values, ratio: numbers.
        """

    expected = ["a first line that stands alone", "the argument factor", "no argument is called ratio", "its result"]
    assert faults_of(scaled) == expected


# The most that an example's sampler may do. The tests of the samplers run them at length.
BRIEF = {"warmup": 4, "iterations": 10, "trials": 200, "training_trials": 60, "particles": 64, "training_points": 40}


@pytest.fixture(scope="module")
def assumed():
    """What the reference's pages set up for the examples."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return run_examples("api/plug-ins", run_examples("api/index", {"__name__": __name__}))


@pytest.mark.usefixtures("brief_training")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, assumed, tmp_path, monkeypatch):
    sample = nnmcmc.sample

    def briefly(posterior, method="nnmcmc", *, workers=None, **options):
        """With few draws, and in this process."""
        sampler = samplers.by_name(method)() if isinstance(method, str) else method
        sampler = replace(sampler, **{key.name: BRIEF[key.name] for key in fields(sampler) if key.name in BRIEF})
        draws = {} if sampler.name == "svgd" else {"draws": 8}
        return sample(posterior, sampler, **options | draws | {"seed": 0, "progress": False})

    if name != "sample":  # Its example shows that a run converges.
        monkeypatch.setitem(vars(nnmcmc), "sample", briefly)
    monkeypatch.chdir(tmp_path)
    report = []
    for item in (PUBLIC[name], *(getattr(PUBLIC[name], method) for method in SHOWN[name])):
        example = doctest.DocTestParser().get_doctest(section(item, "Example"), assumed, item.__qualname__, None, 0)
        with torch.random.fork_rng():
            torch.manual_seed(0)
            doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not report, "".join(report)
