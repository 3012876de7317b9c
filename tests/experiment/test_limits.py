"""Every setting has limits. Past them, the answer is an error that names the key, and never a traceback."""

from pathlib import Path

import pytest
from command_line import nnmcmc
from numeric_settings import bases, numeric_keys

from nnmcmc import InputError
from nnmcmc.experiment.kinds import kind_of
from nnmcmc.experiment.loading import load
from nnmcmc.experiment.resolve import resolve

PAST_ALL_LIMITS = ["nan", "inf", "-inf", "1e308", "-1e308", str(10**200), str(-(10**200))]


@pytest.fixture(scope="module")
def experiments(tmp_path_factory):
    return bases(tmp_path_factory.mktemp("limits"))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["vsp", "recorded", "checkshot", "tomography", "refraction", "fwi", "shots", "custom"])
def test_every_numeric_setting_survives_bad_values(experiments, kind):
    name, usual = experiments[kind]
    keys = numeric_keys(type(load(name, usual)))
    assert {"seed", "sampler.chains", "run.checkpoint_every"} <= {key for key, _ in keys}
    for key, form in keys:
        for value in PAST_ALL_LIMITS:
            with pytest.raises(InputError, match=key):
                load(name, [*usual, f"{key}={form.format(value)}"])
        for value in ("0", "-1", "5e-324"):  # Some keys take these, such as a depth.
            said = key
            try:
                experiment = resolve(load(name, [*usual, f"{key}={form.format(value)}"]))
                kind_of(experiment.settings).check(experiment)
            except InputError as error:
                said = str(error)
            assert ".".join(key.split(".")[:2]) in said, (key, value)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("seed = " + "[" * 5000 + "]" * 5000, "over 32 deep, in seed"),
        ("provenance = " + "{a=" * 40 + "1" + "}" * 40, "provenance.a.a"),
        ("a" + ".a" * 100_000 + " = 1", "over 32 deep"),
        ("seed = " + "9" * 5000, "thousands of digits, in seed"),
        ("seed = 0x" + "f" * 5000, "seed is a number of over"),
        ("data.file = '" + "a" * 200_000 + "'", "data.file has 200,000 characters"),
        ("data.file = '" + "a" * 5000 + "\\b'", "cannot be read"),
        ('data.file = "a\\u0000"', "data.file holds"),
    ],
    ids=["lists", "tables", "dots", "digits", "hexadecimal", "text", "path", "nul"],
)
def test_an_experiment_file_has_limits(tmp_path, line, words):
    (tmp_path / "big.toml").write_text(f'kind = "checkshot"\n{line}\n')
    outcome = nnmcmc("check", tmp_path / "big.toml")
    assert (outcome.exit_code, words in outcome.stderr) == (2, True)


@pytest.mark.parametrize(
    "command", [("check", "{}"), ("check", "checkshot", "--set", "data.file={}"), ("inspect", "{}")]
)
def test_a_huge_file_a_loop_of_links_and_a_name_too_long_are_refused(tmp_path, command):
    with (tmp_path / "huge").open("wb") as file:
        file.write(b"tvd_m,owt_ms\n" + b"100,50\n" * 50_000)
        file.truncate(3 * 10**8)
    Path(tmp_path / "loop").symlink_to("loop")
    for name, words in {"huge": "the limit is", "loop": "cannot be read", "a" * 300: "cannot be read"}.items():
        outcome = nnmcmc(*(word.format(tmp_path / name) for word in command))
        assert (outcome.exit_code, words in outcome.stderr) == (2, True), outcome.stderr
