"""The section of a refraction line, and what its report says."""

import numpy as np

from nnmcmc.experiment.folder import HORIZONS, PREDICTIONS
from nnmcmc.experiment.parts import sections
from nnmcmc.experiment.parts import statements as shared
from nnmcmc.experiment.stored_settings import Keys
from nnmcmc.plotting import contents
from nnmcmc.plotting.contents import Groups, Summary
from nnmcmc.plotting.section import Section
from nnmcmc.plotting.words import counted, figures, span

CONSTRAINED = 0.5  # The prior is wide, so the trend alone narrows it a little at every depth. Empirical.


def section_of(summary: Summary, groups: Groups) -> Section:
    maps, setup, rows = groups["maps"], groups["constant_data"], groups[PREDICTIONS]
    used = rows["used"].to_numpy() > 0
    stations = {
        name: np.unique(np.column_stack([rows[f"{end}_x_m"], rows[f"{end}_depth_m"]])[used], axis=0)
        for name, end in (("geophones", "receiver"), ("shots", "source"))
    }
    return Section(
        **sections.common_fields(summary, groups),
        sd_over_prior=maps["sd_over_prior"].to_numpy(),
        x_edges=setup["edge_x"].to_numpy(),
        depth_edges=setup["level_depth"].to_numpy(),
        prior_median=np.broadcast_to(setup["trend"].to_numpy()[:, None], maps["median"].shape),
        stations=stations,
        ground=setup["ground"].to_numpy(),
        constrained=CONSTRAINED,
    )


def findings(summary: Summary) -> list[str]:
    picks = summary["picks"]
    return list(filter(None, [f"{_error(picks)} {_residual(picks)}", _reciprocal(picks), _delay(picks)]))


def statements(summary: Summary, groups: Groups, settings: Keys) -> dict[str, list[str]]:
    section = section_of(summary, groups)
    picks = summary["picks"]
    trend = section.prior_median[:, 0]
    prior = [
        f"The velocity varies about a trend, from {figures(trend[0])} m/s at the top to {figures(trend[-1])} m/s at "
        "the base, which was fitted to the picks."
    ]
    if settings:
        prior += [
            f"Nine cells in ten are expected within a factor of {np.exp(1.645 * settings['prior.log_sd']):.3g} of it.",
            shared.matern(settings["prior.length"], settings["prior.smoothness"]),
        ]
    return {
        contents.ANSWER: sections.section_answer(section) + _horizons(groups, float(section.depth_edges[-1])),
        contents.DATA: [
            f"The data are {counted(picks['count'], 'first-arrival time')} from {shared.source(groups, settings)}, of "
            f"{counted(len(section.stations['shots']), 'shot')} into "
            f"{counted(len(section.stations['geophones']), 'geophone')}.",
            *shared.left_out(groups, "pick"),
            _reciprocal(picks),
        ],
        contents.PHYSICS: [
            "The ground is isotropic, and does not change across the line. Each time is that of the fastest path "
            f"under the surveyed surface, through {len(section.depth)} rows of {len(section.x)} cells.",
            "Each shot's trigger may be early or late, by a delay that is inferred."
            if "delays" in picks
            else "Every shot's trigger is taken to be on time.",
        ],
        contents.NOISE: [
            "The picks have independent Gaussian errors.",
            _error(picks),
            "The outliers, and how the error changes from pick to pick, were found first and then fixed.",
        ],
        contents.PRIOR: [
            *prior,
            "It has no sharp interfaces, so one is shown smeared, and the intervals beside it may miss.",
        ],
        contents.FIT: [_residual(picks), shared.held_out_fit(groups), _delay(picks)],
        contents.POSTERIOR: sections.section_gain(section),
    }


def _horizons(groups: Groups, base: float) -> list[str]:
    """Say how deep each of the report's velocities is reached."""
    sentences = []
    for velocity, rows in groups[HORIZONS].groupby("velocity_m_s"):
        depth, low, high = (rows[f"depth{side}_m"].to_numpy() for side in ("", "_low", "_high"))
        if not (reached := np.isfinite(depth)).any():
            sentences.append(f"The section probably does not reach {figures(velocity, 4)} m/s.")
            continue
        where = "" if reached.all() else f" under {reached.mean():.0%} of the line,"
        width = np.median((high.clip(max=base) - low)[reached]) / 2
        sentences.append(
            f"A velocity of {figures(velocity, 4)} m/s is first reached{where} "
            f"{span(depth[reached].min(), depth[reached].max(), 'm', 2)} below the ground, and that depth is typically "
            f"known to \N{PLUS-MINUS SIGN}{figures(width, 2)} m."
        )
    return sentences


def _error(picks: Summary) -> str:
    low, high = (f"{1e3 * error:.2g}" for error in picks["error_range"])
    spread = f", from {low} to {high} ms over the picks" * (low != high)
    how = "inferred" if picks["error_inferred"] else "given"
    return f"The pick error is {how} as {1e3 * picks['error']:.2g} ms{spread}."


def _residual(picks: Summary) -> str:
    return f"The model misses the picks by an RMS residual of {1e3 * picks['rms_residual']:.2g} ms."


def _reciprocal(picks: Summary) -> str:
    if not (pairs := picks["reciprocal"]):
        return ""
    return f"{pairs['pairs']:,} pairs of reciprocal picks differ by {1e3 * pairs['rms']:.2g} ms (RMS)."


def _delay(picks: Summary) -> str:
    if not (delays := picks.get("delays")):
        return ""
    worst = max(delays, key=lambda delay: abs(delay["median"]))
    median, low, high = (f"{1e3 * worst[key]:+.2g}" for key in ("median", "low", "high"))
    return f"The shot at x = {worst['x']:g} m has the largest delay: {median} ms ({low} to {high})."
