"""Figures of the fit of recorded shots. ``setup`` is the group ``constant_data`` of the run's posterior.nc."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from xarray import Dataset

from nnmcmc.io.units import frequency_unit
from nnmcmc.plotting.contents import Summary

SHOWN = 3  # Frequencies.


def _shown(setup: Dataset) -> np.ndarray:
    return np.unique(np.linspace(0, setup.sizes["frequency"] - 1, SHOWN).round().astype(int))


def band(setup: Dataset, shots: Summary) -> Figure:
    unit, size = frequency_unit(float(setup["frequency"].max()))
    frequencies = setup["frequency"].to_numpy() / size
    figure = Figure((11, 3.4), layout="constrained")
    spectrum, errors = figure.subplots(1, 2)
    near = setup["bin_frequency"] / size <= 3 * frequencies[-1]
    spectrum.semilogy(setup["bin_frequency"][near][1:] / size, np.sqrt(setup["power"][near][1:]), "k", linewidth=1)
    for frequency in frequencies:
        spectrum.axvline(frequency, color="C0", linewidth=0.8)
    spectrum.set(xlabel=f"frequency, {unit}; the fitted ones are marked", ylabel="amplitude of the data")
    errors.semilogy(frequencies, np.sqrt(shots["unexplained"]["start"]), "k:", label="what the start leaves")
    errors.semilogy(frequencies, shots["modelling_error"], "C3o-", label="modelling error")
    errors.semilogy(frequencies, np.maximum(shots["noise"], 1e-4), "C0o-", label="noise")
    errors.yaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    errors.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
    errors.set(xlabel=f"frequency, {unit}", ylabel="fraction of the amplitude")
    errors.legend(frameon=False)
    return figure


def spectra(setup: Dataset) -> Figure:
    unit, size = frequency_unit(float(setup["frequency"].max()))
    chosen = _shown(setup)
    along = max(("x", "depth"), key=lambda name: np.ptp(setup[f"channel_{name}"].to_numpy()))
    places = setup[f"channel_{along}"].to_numpy()
    order = places.argsort()
    steps = np.diff(places[order])
    gaps = 1 + np.flatnonzero(steps > 3 * np.median(steps))
    broken = np.insert(places[order], gaps, np.nan)
    figure = Figure((11, 1 + 1.7 * len(chosen)), layout="constrained")
    panels = figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    for axes, index in zip(panels, chosen, strict=True):
        real = setup.isel(frequency=index, part=0, channel=order)
        axes.plot(places[order], real["observed"], "k.", markersize=4, label="observed")
        started, fitted = (np.insert(real[name].to_numpy(), gaps, np.nan) for name in ("started", "fitted"))
        axes.plot(broken, started, color="0.6", linewidth=0.8, label="start")
        axes.plot(broken, fitted, "C3", linewidth=1, label="most probable model")
        axes.set(ylabel=f"{float(real['frequency']) / size:g} {unit}", yticks=[0])
    source = float(setup[f"source_{along}"][int(setup["shot"])])
    panels[-1].set_xlabel(f"receiver {along}, m; the source is at {source:g} m")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def phases(setup: Dataset) -> Figure:
    unit, size = frequency_unit(float(setup["frequency"].max()))
    chosen = _shown(setup)
    figure = Figure((11, 5.5), layout="constrained")
    panels = figure.subplots(2, len(chosen), sharex=True, sharey=True, squeeze=False)
    extent = 0.5, setup.sizes["trace"] + 0.5, setup.sizes["source"] + 0.5, 0.5
    style = {"cmap": "twilight_shifted", "vmin": -0.5, "vmax": 0.5, "aspect": "auto", "interpolation": "nearest"}
    for row, (name, title) in zip(panels, (("start", "start"), ("mode", "most probable")), strict=True):
        for axes, index in zip(row, chosen, strict=True):
            image = axes.imshow(setup[f"phase_at_{name}"][..., index], extent=extent, **style)
            axes.set_title(f"{title}, {float(setup['frequency'][index]) / size:g} {unit}", fontsize="medium")
        row[0].set_ylabel("shot")
    figure.supxlabel("channel", fontsize="medium")
    figure.colorbar(image, ax=panels, label="observed less predicted phase, cycles")
    return figure
