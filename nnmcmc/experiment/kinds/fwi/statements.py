"""The section of a full-waveform run, and what its report says."""

import math
from pathlib import PurePath

import numpy as np

from nnmcmc.experiment.kinds.fwi.record import against_start, change
from nnmcmc.experiment.kinds.fwi.recorded import statements as recorded
from nnmcmc.experiment.parts import sections
from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.stored_settings import Keys, settings_of
from nnmcmc.io.units import hertz
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import counted, figures, span


def section_of(summary: Summary, groups: Groups) -> Section:
    maps, setup = groups["maps"], groups["constant_data"]
    settings = settings_of(groups)
    start = maps["start"].to_numpy()
    low, high = (maps[f"prior_{side}"].to_numpy()[:, None] for side in ("low", "high"))
    is_sought = np.arange(len(start))[:, None] >= maps.attrs["water_rows"]
    is_uniform = settings.get("prior.kind") == "uniform"
    prior_sd = (high - low) / math.sqrt(12) if is_uniform else settings.get("prior.sd", np.nan)
    if "prior_sd" in maps:  # A run of release 0.1.0 has only its settings.
        prior_sd = maps["prior_sd"].to_numpy()
    stations = {}
    for end in ("receiver", "source"):
        depth = setup[f"{end}_depth"] if f"{end}_depth" in setup else setup.attrs[f"{end}_depth"]
        stations[f"{end}s"] = np.column_stack(np.broadcast_arrays(setup[f"{end}_x"], depth))
    return Section(
        **sections.common_fields(summary, groups),
        prior_median=np.where(is_sought & is_uniform, (low + high) / 2, start),
        sd_over_prior=maps["sd"].to_numpy() / np.where(is_sought, prior_sd, np.nan),
        stations=stations,
        truth=maps["truth"].to_numpy() if "truth" in maps else None,
    )


def findings(summary: Summary) -> list[str]:
    scores = summary["fwi"]
    sentences = recorded.findings(summary["shots"]) if "shots" in summary else []
    sentences += [_matern(scores), _grid_error(scores), *_misfits(scores), *_spreads(scores), _subsets(scores)]
    return list(filter(None, sentences))


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    section = section_of(summary, groups)
    scores = summary["fwi"]
    said = (
        recorded.statements(summary, groups, settings) if "shots" in summary else _simulated(summary, groups, settings)
    )
    water = section.given_cells // len(section.x)
    said[contents.PHYSICS] += [
        f"They are computed on a grid of {figures(section.x[1] - section.x[0])} m.",
        f"The water, down to {figures(section.depth_edges[water])} m, is taken as known." * bool(water),
    ]
    said[contents.FIT] += _misfits(scores)
    if "draws" in scores["coverage"]:
        held = f"The intervals hold the true velocity in {scores['coverage']['draws']:.0%} of the cells."
        said.setdefault(contents.TRUST, []).append(held)
    return said | {
        contents.ANSWER: sections.section_answer(section),
        contents.PRIOR: _prior(summary, groups, settings, section),
        contents.POSTERIOR: sections.section_gain(section) + _spreads(scores),
        contents.SAMPLER: [_subsets(scores)],
    }


def _simulated(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    setup = groups["constant_data"]
    band = "as traces in time" if "time" in setup else f"at {hertz(*setup['frequency'].to_numpy(), joint=', ')}"
    said = {
        contents.TRUST: [shared.SIMULATED],
        contents.DATA: [
            f"The data are {setup.attrs['data_name']}: "
            f"{counted(setup['source_x'].size, 'shot')} into {counted(setup['receiver_x'].size, 'receiver')}, {band}. "
            "None is left out."
        ],
        contents.PHYSICS: ["The waves are acoustic, in two dimensions, with one density and no attenuation."],
        contents.FIT: [],
    }
    if settings:
        top = "reflects" if settings.get("solver.free_surface") else "absorbs"
        said[contents.PHYSICS].append(f"Their wavelet is known, and the top of the model {top} them.")
        size = "the data's RMS" if settings["data.noise_of"] == "rms" else "the traces' mean peak"
        noise = f"The noise is white and Gaussian, and known to be {100 * settings['data.noise']:.3g}% of {size}."
        said[contents.NOISE] = [noise, _grid_error(summary["fwi"])]
    return said


def _prior(summary: Summary, groups: Groups, settings: Keys, section: Section) -> list[str]:
    unit, scale = section.unit
    maps = groups["maps"]
    if settings.get("prior.kind") == "uniform":
        bounds = span(scale * float(maps["prior_low"].min()), scale * float(maps["prior_high"].max()), unit, 4)
        return [f"Each cell's velocity is independent, and equally likely between bounds that span {bounds}."]
    if not settings:
        return []
    origin = settings.get("start.file") or settings.get("start.run")
    start = f"that of {PurePath(origin).name}" if origin else "the true one, smoothed"
    sentences = [f"The velocity is expected near that of a starting model, which is {start}."]
    if settings["prior.kind"] == "gaussian":
        spread = f"{figures(scale * settings['prior.sd'])} {unit}"
        return [*sentences, f"Each cell varies about it independently, with a standard deviation of {spread}."]
    fixed = "They were then fixed, so doubt about them is not in the intervals."
    return [*sentences, _matern(summary["fwi"]), fixed * bool(summary["fwi"]["prior"]["inferred"])]


def _matern(scores: Summary) -> str:
    if not (prior := scores.get("prior")):
        return ""
    names = " and ".join({"log_sd": "spread", "length": "lengths"}[key] for key in prior["inferred"])
    return (
        "The prior lets the velocity vary by {:.1%} at the top and {:.1%} at the bottom".format(*prior["log_sd"])
        + f", over {shared.correlation_lengths(prior['length'])}."
        + f" The data chose its {names}." * bool(names)
    )


def _grid_error(scores: Summary) -> str:
    if not (error := scores.get("modelling_error")):
        return ""
    return (
        f"The solver's grid has a mean error of {error['mean_rms']:.2g} times the noise, which was taken from the "
        f"data. The rest, up to {max(error['sd']):.2g} times the noise, was added to it."
    )


def _misfits(scores: Summary) -> list[str]:
    misfit = scores["misfit"]
    sentences = []
    if "prior_draws" in misfit and "draws" in misfit:
        fall = 1 - misfit["draws"] / misfit["prior_draws"]
        sentences.append(
            f"Against draws from the prior, the draws' mean misfit is {change(fall)}. "
            f"Their RMS residual is {math.sqrt(misfit['draws']):.3f} times the noise."
        )
    for name, cut in scores["upper_error_cut"].items():
        if name in misfit:
            sentences.append(against_start(name.replace("map", "MAP"), misfit[name], misfit["start"], cut))
    return sentences


def _spreads(scores: Summary) -> list[str]:
    sentences = []
    for name, deviations in scores["sd_by_depth"].items():
        subject = "Laplace approximation gives" if name == "laplace" else "draws give"
        by_depth = ", ".join(f"{sd:.3g}" for sd in deviations)
        sentence = f"The {subject} standard deviations of {by_depth} m/s from top to bottom"
        if name in scores["coverage"]:
            sentence += f", and 90% intervals that hold the truth in {scores['coverage'][name]:.0%} of the cells"
        sentences.append(f"{sentence}.")
    if ratios := scores.get("sd_over_prior_by_depth"):
        listed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        sentences.append(f"From top to bottom, the draws' standard deviations are {listed} of the prior's.")
    return sentences


def _subsets(scores: Summary) -> str:
    if not (subsets := scores.get("subsets")):
        return ""
    return (
        f"Random subsets of {subsets['shots']} in {subsets['of']} shots miss the MAP model's log density by "
        f"{subsets['log_ratio_rms']:,.4g} (RMS)."
    )
