"""The README and the docs against the product: their examples, commands, links, keys and names."""

import re
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
import torch
import typer
from brief_runs import posterior_of
from manual_pages import FENCED, PAGES, ROOT, blocks, commands_in, run_examples, text_of

import nnmcmc
from nnmcmc.cli.commands import app
from nnmcmc.experiment import inspection
from nnmcmc.experiment.loading import SCHEMAS, _fields, built_in, checked, load
from nnmcmc.samplers import METHODS

every_page = pytest.mark.parametrize("page", PAGES)


def anchor(heading):
    """As GitHub makes it."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def anchors(path):
    return set(map(anchor, re.findall(r"^#+ (.*)", FENCED.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)))


@pytest.fixture
def _scratch(tmp_path, monkeypatch, brief_training):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.usefixtures("_scratch")
def test_the_readme_example_is_short_and_converges():
    (example,) = blocks("README", "python")
    assert len(example.splitlines()) <= 10
    result = run_examples("README", {})["result"]
    assert result.summary["converged"]
    assert result.draws.mean((0, 1)).tolist() == pytest.approx([2.0, 0.7], rel=0.1)


def readme_names():
    """What the README's example has made before it samples."""
    names = {}
    exec(blocks("README", "python")[0].partition("\nresult =")[0], names)
    return names


def small_survey():
    start = torch.full((6, 8), 2000.0)
    places = {"source_x": [25, 150], "source_depth": 10, "receiver_x": [0, 75, 175], "receiver_depth": 10}
    survey = nnmcmc.HelmholtzGrid(start, spacing=25, frequencies=[3, 5, 8], **places)
    model = survey.to_parameters(start)
    data = survey(1.01 * model[None])[0]
    sigma = 0.05 * float(data.std())
    prior = torch.distributions.Normal(model, 100.0)
    return {
        "posterior": nnmcmc.Posterior(prior, nnmcmc.GaussianLikelihood(survey, data, sigma)),
        "start": start,
        "xs": places["source_x"],
        "xr": places["receiver_x"],
        "spectra": torch.view_as_complex(data.contiguous()),
        "sigma": sigma,
    }


def clone():
    for name in ("hubconf.py", "checkpoints"):
        Path(name).symlink_to(ROOT / name)
    return {}


# What a page's examples take for granted, beyond the README's names.
GIVEN = {
    "filters": clone,
    "fwi": small_survey,
    "gradients": small_survey,
    "svgd": lambda: {"posterior": posterior_of()},
}
# The tutorials and the API reference have tests of their own.
GUIDES = [page for page in PAGES if not page.startswith(("README", "tutorials/", "api/"))]


@pytest.mark.usefixtures("_scratch")
@pytest.mark.parametrize("page", [page for page in GUIDES if blocks(page, "python")])
def test_the_python_examples_run(page, monkeypatch):
    sample = nnmcmc.sample

    def briefly(posterior, method="nnmcmc", *, workers=None, **options):
        """With few draws, and in this process. tests/cluster has the workers."""
        if "svgd" not in (method, getattr(method, "name", None)):
            options |= {"draws": 20, "thin": min(options.get("thin", 1), 2)}
        return sample(posterior, method, **{"seed": 0, "progress": False} | options)

    monkeypatch.setitem(vars(nnmcmc), "sample", briefly)
    run_examples(page, readme_names() | GIVEN.get(page, dict)())


def commands(page):
    """The words after ``nnmcmc`` of each command line, in a block or within a sentence."""
    spans = re.findall(r"`(nnmcmc [^`]+)`", FENCED.sub("", text_of(page)))
    lines = [re.sub(r"(?<= )\[([^]]+)\]", r"\1", span) for span in spans]  # [--out FILE] is an optional part.
    return commands_in("\n".join([*blocks(page, "sh"), *(line.replace("\n", " ") for line in lines)]))


def parse(words, page=""):
    name, *arguments = words
    parser = typer.main.get_command(app).commands[name]
    if not arguments:  # The command is only named.
        return
    given = parser.make_context(name, arguments).params
    assignments = given.get("assignments") or ()
    if name == "inspect":
        checked({}, assignments, inspection.Keys)
    elif given.get("name") in built_in():
        load(given["name"], assignments)
    elif "name" in given:
        assert given["name"] in ("EXPERIMENT", "NAME") or given["name"].endswith(".toml"), words
        if not page.startswith("tutorials/"):  # Those run their own files.
            load("custom", assignments)


@every_page
def test_the_commands_and_experiments_parse(page):
    for words in commands(page):
        parse(words, page)
    for tables in map(tomllib.loads, blocks(page, "toml")):
        checked(tables, (), SCHEMAS[tables.get("kind", "vsp")])


@pytest.mark.parametrize("line", ["walk midland", "run midlands", "run midland --sead 1", "run vsp --set data.fil=a"])
def test_a_wrong_command_would_be_noticed(line):
    with pytest.raises(Exception, match=r"walk|midlands|--sead|data\.fil"):
        parse(line.split())


@every_page
def test_the_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCED.sub("", text_of(page))):
        name, _, heading = link.partition("#")
        target = PAGES[page].parent / name if name else PAGES[page]
        if not target.exists() or (heading and heading not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    """But for those that an index of their own lists."""
    pages = {page for page in PAGES if not re.fullmatch(r"README|(api|benchmarks)/(?!index).*", page)}
    assert not pages - set(re.findall(r"\(docs/([\w/-]+)\.md\)", text_of("README")))


def test_the_pages_that_the_code_names_exist():
    files = [*ROOT.glob("nnmcmc/**/*.py"), *ROOT.glob("experiments/*.toml"), *ROOT.glob("examples/*.py")]
    named = {page for file in files for page in re.findall(r"docs/([\w/-]+)\.md", file.read_text(encoding="utf-8"))}
    assert not named - set(PAGES)


def documented_keys():
    """By section of the settings page, the keys in the first column of its tables of keys."""
    keys = {}
    for section in text_of("settings").split("\n## ")[1:]:
        cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
        keys[anchor(section.partition("\n")[0])] = set(re.findall(r"`([\w.]+)`", " ".join(cells)))
    return keys


def keys_of(schema):
    names = _fields(schema)
    return {name for name in names if not any(other.startswith(f"{name}.") for other in names)}


@pytest.mark.parametrize("kind", SCHEMAS)
def test_every_key_is_in_a_section_for_its_kind(kind):
    rows = " ".join(re.findall(rf"^\| (?:every kind|`{kind}`) \| \[.*", text_of("settings"), re.MULTILINE))
    sections = documented_keys()
    listed = set().union(*(sections[name] for name in re.findall(r"\(#([\w-]+)\)", rows)))
    assert not keys_of(SCHEMAS[kind]) - listed


def test_every_setting_of_a_method_is_listed():
    settings = {f"sampler.{field.name}" for method in METHODS.values() for field in fields(method)}
    assert not settings - documented_keys()["sampler"]


def test_every_listed_key_exists():
    assert not set().union(*documented_keys().values()) - set().union(*map(_fields, SCHEMAS.values()))
