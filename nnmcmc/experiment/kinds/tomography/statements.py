"""The section of a tomography, and what its report says."""

import numpy as np

from nnmcmc.experiment.parts import sections
from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.stored_settings import Keys, settings_of
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import counted, figures, span, time_unit


def section_of(summary: Summary, groups: Groups) -> Section:
    """Turn the run's slownesses into velocities. Where a slowness is not above zero, there is none."""
    maps, setup = groups["maps"], groups["constant_data"]
    fields = sections.common_fields(summary, groups)
    velocity = _inverse(fields["draws"].reshape(-1, *maps["mean"].shape))
    prior = settings_of(groups).get("prior.velocity", np.nan)
    fields |= {
        "median": _inverse(fields["median"]),
        "sd": velocity.std(0, ddof=min(1, len(velocity) - 1)),
        "low": _inverse(fields["high"]),
        "high": _inverse(fields["low"]),
    }
    return Section(
        **fields,
        prior_median=np.full(maps["mean"].shape, prior),
        sd_over_prior=(maps["sd"] / maps["prior_sd"]).to_numpy(),
        stations={f"{end}s": np.unique(setup[end].to_numpy()[:, ::-1], axis=0) for end in ("receiver", "source")},
        truth=_inverse(maps["truth"].to_numpy()) if "truth" in maps else None,
    )


def _inverse(slowness: np.ndarray) -> np.ndarray:
    return 1 / np.where(slowness > 0, slowness, np.nan)


def findings(summary: Summary) -> list[str]:
    return list(filter(None, [_residual(summary), _closed_form(summary)]))


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    section = section_of(summary, groups)
    setup = groups["constant_data"]
    is_simulated = section.truth is not None
    unit, scale = time_unit(float(setup["observed"].max()))
    errors = span(scale * float(setup["error"].min()), scale * float(setup["error"].max()), unit, 2)
    origin = "simulated travel time" if is_simulated else "travel time"
    return {
        contents.ANSWER: sections.section_answer(section),
        contents.TRUST: [shared.SIMULATED * is_simulated, shared.UNCHECKED * ("fit" not in summary)],
        contents.DATA: [
            f"The data are {counted(setup.sizes['ray'], origin)}"
            + f" from {shared.source(groups, settings)}," * (not is_simulated)
            + f" between {counted(len(section.stations['sources']), 'source')} and "
            f"{counted(len(section.stations['receivers']), 'receiver')}.",
            *shared.left_out(groups, "pick"),
        ],
        contents.PHYSICS: [
            "The ground is isotropic, and does not change across the section, which has "
            f"{len(section.depth)} rows of {len(section.x)} cells.",
            *_rays(summary, settings),
        ],
        contents.NOISE: [f"The picks have independent Gaussian errors of {errors}. That size is given, not inferred."],
        contents.PRIOR: _prior(section, settings) if settings else [],
        contents.FIT: [_residual(summary), shared.held_out_fit(groups)],
        contents.POSTERIOR: sections.section_gain(section),
        contents.SAMPLER: [_closed_form(summary)],
    }


def _rays(summary: Summary, settings: Keys) -> list[str]:
    if settings.get("model.rays") == "bent":
        return ["Each time is that of the fastest path, by rays that bend."]
    sentences = ["The rays are straight."] * bool(settings)
    if "bending" in summary:
        sentences.append(
            f"Rays that bend would arrive sooner by {summary['bending']:.2g} times the picks' error (RMS)."
        )
    return sentences


def _prior(section: Section, settings: Keys) -> list[str]:
    unit, scale = section.unit
    return [
        f"The velocity is expected near {figures(scale * settings['prior.velocity'])} {unit}, with a standard "
        f"deviation of {100 * settings['prior.spread']:.3g}% in the slowness, its inverse.",
        shared.matern(settings["prior.length"], settings["prior.smoothness"])
        if settings["prior.kind"] == "matern"
        else "It is smooth (a Laplacian prior), and is held near that value at the edges of the section.",
    ]


def _residual(summary: Summary) -> str:
    if "rms_residual" not in summary:
        return ""
    return f"The mean model's RMS residual is {summary['rms_residual']:.2f} times the stated errors."


def _closed_form(summary: Summary) -> str:
    if not (exact := summary.get("closed_form")):
        return ""
    return (
        f"Against the closed form, means are off by {exact['mean_error_rms']:.2g} standard deviations (RMS), "
        f"and standard deviations by {exact['sd_error_median']:.1%} at the median cell."
    )
