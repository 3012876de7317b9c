"""The contents of a figure's sections and profiles, from which zoom.js redraws them and reads out their values.

A panel counts as one if its vertical axis is a depth or an elevation. Lengths on the page are in points, from the
figure's top left corner. A line or a band is read out under its label, less a leading underscore.
"""

import base64
import gzip
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, QuadMesh
from matplotlib.colors import to_hex, to_rgba
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Patch
from matplotlib.path import Path

DASHES = {"-": [], "--": [3.7, 1.6], ":": [1, 1.65], "-.": [6.4, 1.6, 1, 1.6]}  # In line widths.
RESOLUTION = 1e-6  # Numbers are rounded to this fraction of their range.
Mark = dict[str, Any]


def packed_panels(figure: Figure) -> str:
    """Return the panels of a figure that has been drawn, as JSON in gzip in base64; or nothing, if it has none."""
    chosen = [axes for axes in figure.axes if _is_zoomed(axes)]
    if not chosen:
        return ""
    content = {"size": (72 * figure.get_size_inches()).tolist(), "panels": [_panel(axes, chosen) for axes in chosen]}
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=4, mtime=0)).decode()


def _is_zoomed(axes: Axes) -> bool:
    is_plain = axes.get_visible() and axes.get_xscale() == axes.get_yscale() == "linear"
    is_gather = _label(axes, "x").startswith("time") and any(isinstance(one, QuadMesh) for one in axes.collections)
    return is_plain and not is_gather and _label(axes, "y").lower().startswith(("depth", "elevation"))


def _siblings(axes: Axes, axis: str) -> list[Axes]:
    """Return the panels that share an axis with this one, itself first."""
    return [axes, *getattr(axes, f"get_shared_{axis}_axes")().get_siblings(axes)]


def _label(axes: Axes, axis: str) -> str:
    labels = (getattr(other, f"get_{axis}label")() for other in _siblings(axes, axis))
    return _plain(next(filter(None, labels), ""))


def _plain(text: str) -> str:
    return text.replace(r"\$", "$").strip()


def _panel(axes: Axes, chosen: list[Axes]) -> dict[str, Any]:
    figure = axes.figure
    points = 72 / figure.dpi
    box = axes.get_window_extent()
    panel: dict[str, Any] = {
        "box": (points * np.array([box.x0, figure.bbox.height - box.y1, box.width, box.height])).tolist(),
        "marks": list(_marks(axes)),
    }
    for name, axis, edge, side in (("x", axes.xaxis, box.y0, "y0"), ("y", axes.yaxis, box.x0, "x0")):
        labels = [label for label in axis.get_ticklabels() if label.get_text()]
        reach = min((getattr(label.get_window_extent(), side) for label in labels), default=edge)
        panel[name] = {
            "limits": [float(limit) for limit in axis.get_view_interval()],
            "label": _label(axes, name),
            "group": min(chosen.index(other) for other in _siblings(axes, name) if other in chosen),
            "margin": points * float(edge - reach),  # That the numbers along the axis take up.
        }
    return panel


def _marks(axes: Axes) -> Iterator[Mark]:
    bars = {bar: container.get_label() for container in axes.containers for bar in container}
    for artist in sorted([*axes.images, *axes.collections, *axes.patches, *axes.lines], key=lambda one: one.zorder):
        if isinstance(artist, AxesImage | QuadMesh):
            yield _mesh(artist, axes)
            continue
        label = str(bars.get(artist) or artist.get_label())
        name = "" if re.fullmatch(r"_(child|container)\d+|_nolegend_", label) else _plain(label.removeprefix("_"))
        paths, style = _outline(artist)
        to_data = artist.get_transform() - axes.transData
        lines = [_line(to_data.transform_path(path)) for path in paths]
        places = np.vstack([np.empty((0, 2)), *lines])
        spans = abs(axes.viewLim.width), abs(axes.viewLim.height)
        yield {"name": name, "x": _numbers(places[:, 0], spans[0]), "y": _numbers(places[:, 1], spans[1]), **style}


def _line(path: Path) -> np.ndarray:
    """Return a path's points, with NaN wherever it is broken, and at its end."""
    places = np.array(path.vertices, float)
    if path.codes is not None:
        codes = np.asarray(path.codes)
        first = np.maximum.accumulate(np.where(codes == Path.MOVETO, np.arange(len(codes)), 0))
        places = np.where((codes == Path.CLOSEPOLY)[:, None], places[first], places)
        places = np.insert(places, np.flatnonzero(codes == Path.MOVETO)[1:], np.nan, axis=0)
    return np.vstack([places, [np.nan, np.nan]])


def _outline(artist: Any) -> tuple[list[Path], Mark]:
    """Return the paths of a line, a patch or a collection, and how they are painted."""
    if isinstance(artist, Line2D):
        colour = _colour(to_rgba(artist.get_color(), artist.get_alpha()))
        dash = DASHES.get(str(artist.get_linestyle()))
        style: Mark = {"stroke": None if dash is None else colour, "width": artist.get_linewidth(), "dash": dash}
        if marker := MarkerStyle(artist.get_marker()):
            shape = marker.get_path().transformed(marker.get_transform())
            parts = [np.asarray(part) * artist.get_markersize() for part in shape.to_polygons(closed_only=False)]
            style["marker"] = {"colour": colour, "parts": [part.round(2).tolist() for part in parts]}
        return [artist.get_path()], style
    if isinstance(artist, Patch):
        dash = DASHES.get(str(artist.get_linestyle()), [])
        style = {"stroke": _colour(artist.get_edgecolor()), "width": artist.get_linewidth(), "dash": dash}
        return [artist.get_path()], style | {"fill": _colour(artist.get_facecolor()) if artist.get_fill() else None}
    assert isinstance(artist, Collection)
    fill, stroke = (next(map(_colour, some), None) for some in (artist.get_facecolor(), artist.get_edgecolor()))
    return list(artist.get_paths()), {"fill": fill, "stroke": stroke, "width": float(np.max(artist.get_linewidth()))}


def _colour(rgba: Any) -> str | None:
    return to_hex(rgba, keep_alpha=True) if rgba[3] else None


def _mesh(artist: AxesImage | QuadMesh, axes: Axes) -> Mark:
    """Describe a map of cells. Their corners are at ``x[column]`` and ``y[row] + shift[column]``."""
    values: np.ma.MaskedArray = np.ma.masked_invalid(np.ma.asarray(artist.get_array()))
    if isinstance(artist, QuadMesh):
        corners = np.asarray(artist.get_coordinates())
        x, y, shift = corners[0, :, 0], corners[:, 0, 1], corners[0, :, 1] - corners[0, 0, 1]
    else:
        left, right, bottom, top = artist.get_extent()
        x = np.linspace(left, right, values.shape[1] + 1)
        y = np.linspace(*((top, bottom) if artist.origin == "upper" else (bottom, top)), values.shape[0] + 1)
        shift = 0 * x
    colours = artist.to_rgba(values).reshape(-1, 4)
    alpha = artist.get_alpha()
    opacity = colours[:, 3:] * np.reshape(1.0 if alpha is None else alpha, (-1, 1))
    on_white = (255 * (1 - opacity * (1 - colours[:, :3]))).round().astype(np.uint8)
    bar = artist.colorbar.ax if artist.colorbar else axes
    name = (bar is not axes and (bar.get_ylabel() or bar.get_xlabel())) or axes.get_title()
    numbers = values.filled(np.nan).ravel() if values.ndim == 2 else np.empty(0)
    return {
        "name": _plain(name),
        "x": _numbers(x, np.ptp(x)),
        "y": _numbers(y, np.ptp(y)),
        "shift": _numbers(shift, np.ptp(y)),
        "colours": on_white.tobytes().hex(),
        "values": [float(f"{value:.4g}") if np.isfinite(value) else None for value in numbers.tolist()],
    }


def _numbers(values: np.ndarray, span: float) -> list[float | None]:
    rounded = np.round(values, -int(np.floor(np.log10(RESOLUTION * span))))
    return np.where(np.isfinite(rounded), rounded, None).tolist()  # type: ignore[call-overload]
