"""From a file and assignments to a resolved experiment."""

import numpy as np
import pytest
from las_text import las

from nnmcmc import InputError
from nnmcmc.experiment.comparison import compare
from nnmcmc.experiment.kinds.vsp.describe import check_memory
from nnmcmc.experiment.loading import built_in, load
from nnmcmc.experiment.record import write_settings
from nnmcmc.experiment.resolve import resolve

TOPS = [0, 99, 137, 180, 216, 292, 339, 715, 909]
VELOCITIES = [4809, 5525, 4187, 4708, 5225, 4415, 4107, 3711, 4010]


def midland(*assignments):
    return resolve(load("midland", assignments))


@pytest.fixture
def well(tmp_path):
    """2000 m/s over 2500 m/s, from 100 to 1300 m, with a gap of 50 m."""
    rows = [(depth, 500 if depth < 600 else 400) for depth in range(100, 1301) if not 300 < depth < 350]
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "a.las").write_text(las(rows), encoding="utf-8")
    return tmp_path / "logs" / "a.las"


@pytest.mark.parametrize("name", ["midland", "midland-classic", "midland-full"])
def test_built_in_experiments_are_the_papers(name):
    assert name in built_in()
    experiment = resolve(load(name))
    layers, survey = experiment.earth.layers, experiment.survey
    assert layers.tops.tolist() == TOPS
    assert layers.velocities == pytest.approx(VELOCITIES)
    assert (len(survey.source_x), len(survey.receiver_depths), survey.frequency) == (20, 512, 20)
    assert (experiment.fine.spacing, experiment.fine.border) == (1 if name == "midland-full" else 8, 160)
    assert np.ptp(experiment.start) == 0
    assert experiment.warnings == []


def test_the_real_log_blocks_to_the_built_in_model(public_data):
    layers = midland(f"model.well={public_data}/wells/midland_university_6-17.las", "model.top=800").earth.layers
    assert layers.tops == pytest.approx(TOPS, abs=1)
    assert layers.velocities == pytest.approx(VELOCITIES, rel=0.002)


def test_another_log_sets_bounds_start_step_and_record(well):
    slow, fast = midland(f"model.well={well}", "model.layers=2"), midland()
    assert slow.earth.top == 100
    assert slow.earth.layers.velocities == pytest.approx([2000, 2500], rel=1e-3)
    assert (slow.low[0], slow.start[0], slow.high[0]) == (1500, 2250, 3000)
    assert slow.settings.solver.time_step > 1.5 * fast.settings.solver.time_step
    assert slow.survey.duration > np.hypot(1024, 960) / 2250
    assert "longest gap is 50 m" in slow.warnings[0]


@pytest.mark.parametrize("tops", ["[800, 900, 1500]", "[0, 100, 700]", "[900, 1500]"])
def test_tops_replace_the_count_of_layers(tops):
    assert midland("model.top=800", f"model.tops={tops}").earth.layers.tops.tolist() == [0, 100, 700]


def test_paths_are_relative_to_the_file_or_to_the_working_folder(well, tmp_path, monkeypatch):
    (well.parent / "mine.toml").write_text('[model]\nwell = "a.las"\n', encoding="utf-16")
    monkeypatch.chdir(tmp_path)
    assert load("logs/mine.toml").model.well == str(well)
    assert load("logs/mine.toml", ["model.well=b.las"]).model.well == str(tmp_path / "b.las")


def test_resolved_settings_resolve_to_themselves(well, tmp_path):
    first = midland(f"model.well={well}", "model.top=123.4", "likelihood.kind=gaussian", "survey.frequency=17")
    write_settings(tmp_path, first)
    again = resolve(load(str(tmp_path / "experiment.toml")))
    assert again.settings == first.settings
    assert (again.survey, again.fine, again.coarse) == (first.survey, first.fine, first.coarse)
    assert again.earth.layers.velocities.tolist() == first.earth.layers.velocities.tolist()
    well.write_text(well.read_text(encoding="utf-8").replace(" 500", " 501"), encoding="utf-8")
    assert "checksum differs" in resolve(load(str(tmp_path / "experiment.toml"))).warnings[-1]


def test_derived_values_follow_a_change_to_a_recorded_experiment(well, tmp_path):
    write_settings(tmp_path, midland("prior.high=7000"))
    changes = [
        f"model.well={well}",
        "likelihood.kind=gaussian",
        "solver.spacing=4",
        "survey.well_x=16",
        "model.width=512",
    ]
    changed, fresh = resolve(load(str(tmp_path / "experiment.toml"), changes)), midland("prior.high=7000", *changes)
    assert changed.settings.model_dump(exclude={"seed"}) == fresh.settings.model_dump(exclude={"seed"})


def test_a_prior_that_excludes_the_truth_is_warned_of():
    assert "excludes the true velocity of v2, v5" in midland("prior.high=5000").warnings[0]


def test_a_coarse_grid_is_warned_of_with_a_spacing_that_cures_it():
    (warning,) = midland("solver.spacing=24").warnings
    assert "Set solver.spacing to 14 m or less" in warning
    assert midland("solver.spacing=14").warnings == []


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ("sampler.chians=2", "Did you mean sampler.chains"),
        ("smapler.chains=2", "Did you mean sampler.chains"),
        ("model.colour=2", "Choose from: model.well"),
        ("sampler.chains", "needs key=value"),
        ("sampler.chains=many", "sampler.chains must be a whole number of at least 1, .* not 'many'"),
        ("sampler.draws=0", "sampler.draws must be"),
        ("sampler=3", r"must be a table, written \[sampler\]"),
        ("sampler.method=metropolos", "Did you mean metropolis"),
        ("sampler.regressor=svr1", "Did you mean SVR"),
        ("sampler.regressor=PLSCanonical", "cannot be a surrogate"),
        ("likelihood.sigma=1e-300", "1e-9 to 1e9"),
        ("coarse.spacing=1", "would save nothing"),
        ("solver.spacing=nan", "solver.spacing must be a number above zero"),
        ("solver.spacing=0.01", "needs about"),
        ("solver.time_step=0.002", "unstable"),
        ("solver.kind=devito", "deepwave, native or auto"),
        ("solver.order=6", "4 or 8"),
        ("solver.free_surface=true", "survey.source_depth is 0, on the free surface"),
        ("solver.kind=native survey.duration=1e7", "needs about"),
        ("coarse.kind=fast", "upscaling or plain"),
        ("likelihood.kind=normal", "relative-residual or gaussian"),
        ("survey.sources=[100,2000]", "a source at x = 2000 m, outside the model"),
        ("survey.source_depth=-1", "outside the model"),
        ("survey.receivers=[1500]", "outside the model"),
        ("survey.sample_interval=0.05", "aliases"),
        ("prior.low=6000 prior.high=3000", "wrong order"),
        ("prior.low=[3000,3000]", "2 values for 9 layers"),
        ("prior.low=2 prior.high=7", "not km/s"),
        ("prior.start=7000", "outside the prior. Set it strictly between 2750 and 6500"),
        ("model.top=900", "runs from 800.0 to 1824.0 m"),
        ("model.layers=100", "do not fit"),
        ("model.tops=[800,790]", "must increase"),
        ("model.tops=[800,2000]", "must lie in the window"),
        ("model.tops=[800,900] model.layers=3", "Remove one key"),
        ("model.well=nowhere.las", "does not exist"),
        ("model.profile=", "no earth model"),
    ],
)
def test_bad_settings(assignments, message):
    with pytest.raises(InputError, match=message):
        check_memory(midland(*assignments.split()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[solver]\nspaceing = 4", "Did you mean solver.spacing"),
        ("chains = 4", "Did you mean sampler.chains"),
        ("[solver]\nspacing = 4,5", r"line 2.*spacing = 4,5"),
        ('[model]\nwell = "C:\\Users\\a.las"', "single quotes"),
    ],
)
def test_bad_files(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load(str(tmp_path / "bad.toml"))


def test_table_one_charges_a_rejection_all_but_the_accepted_solves():
    def summary(method, accepted, **phases):
        costs = {
            name: dict(zip(("seconds", "fine_seconds", "fine_solves"), cost, strict=True))
            for name, cost in phases.items()
        }
        counts = {"trials": 100, "accepted_fine_solves": accepted, "rejections": 100 - accepted}
        return {"method": method, "acceptance": 0.5, "phases": costs, **counts}

    run = summary("nnmcmc-classic", 20, training=(40, 0, 0), sampling=(300, 300, 30))
    baseline = summary("metropolis", 30, search=(99, 99, 9), sampling=(800, 800, 80), **{"warm-up": (200, 200, 20)})
    rows = compare(run, baseline)["rows"]
    assert (rows["seconds_per_trial"]["baseline"], rows["seconds_per_trial"]["run"]) == (10, 3.4)
    assert (rows["seconds_per_rejection"]["baseline"], rows["seconds_per_rejection"]["run"]) == (10, 1.75)
