"""The Marmousi survey in Devito, with every advantage that the survey allows.

Its border is one of ``EDGES``: the native solver's PML, equation for equation; Grote and Sim's; or a sponge, which
costs least and reflects far more. Receivers are read straight from their row, and the gradient keeps one
wavefield in ``interval``.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from devito import ConditionalDimension, Eq, Function, Grid, Inc, Operator, SparseTimeFunction, SubDomain, TimeFunction
from serving import serve

SPONGE = 0.04  # The outer edge's loss in a step. Of 0.02 to 0.5, this gives the data closest to a PML's.
STRENGTH = 0.5  # Grote and Sim's sigma at its outer edge, in units of max_velocity / spacing.
ALIGNED = 8  # The native PML's strips are a multiple of this wide, which vectorises as well as any of 2 to 16.
Step = Callable[[int], list[Eq]]  # One time step, forward (1) or back (-1).


class Devito:
    """It takes every ``parts``-th shot, from ``part``, so that processes can share them."""

    def __init__(self, problem: str, order: int, interval: int, edge: str, part: int = 0, parts: int = 1) -> None:
        survey = np.load(problem)
        border, self.samples, self.interval = int(survey["border"]), len(survey["wavelet"]), interval
        self.inside = slice(border, -border)
        self.data = np.ascontiguousarray(survey["data"][part::parts].transpose(0, 2, 1))
        self.sources = [(survey["source_row"] + border, x + border) for x in survey["source_columns"][part::parts]]
        self.velocity = np.pad(survey["start"], border, mode="edge")
        shape = self.velocity.shape
        grid = Grid(shape, extent=tuple(count - 1.0 for count in shape))  # Lengths are in cells.
        x, time, turn = grid.dimensions[1], grid.time_dim, grid.stepping_dim

        self.k, self.image = k, image = [Function(name=name, grid=grid) for name in ("k", "image")]
        k.data[:] = (self.velocity * survey["time_step"] / survey["spacing"]) ** 2
        p = TimeFunction(name="p", grid=grid, time_order=2, space_order=order)
        step, memories = EDGES[edge](p, k, border, survey)
        self.fields = [p, *memories]
        self.source = SparseTimeFunction(name="source", grid=grid, npoint=1, nt=self.samples)
        self.source.data[:, 0] = survey["wavelet"]
        self.traces = Function(name="traces", grid=grid, dimensions=(time, x), shape=(self.samples, shape[1]))
        seldom = ConditionalDimension("seldom", parent=time, factor=interval)
        kept = TimeFunction(name="kept", grid=grid, time_dim=seldom, save=self.samples // interval + 1, space_order=0)

        row = int(survey["receiver_row"]) + border
        forward = [
            *step(1),
            self.source.inject(field=p.forward, expr=k * self.source),
            Eq(self.traces, p[turn, row, x]),
        ]
        backward = [
            *step(-1),
            Eq(p[turn - 1, row, x], p[turn - 1, row, x] + k[row, x] * self.traces),
            Inc(image, kept * p),
        ]
        self.operators = [
            Operator(equations, subs=grid.spacing_map, opt=("advanced", {"blocklevels": 0}))
            for equations in (forward, [*forward, Eq(kept, p.forward - 2 * p + p.backward)], backward)
        ]

    def forward(self) -> np.ndarray:
        traces = np.empty_like(self.data)
        for shot, source in enumerate(self.sources):
            traces[shot] = self._fire(source, self.operators[0])
        return traces.transpose(0, 2, 1)

    def gradient(self) -> np.ndarray:
        self.image.data[:] = 0
        for source, data in zip(self.sources, self.data, strict=True):
            residual = self._fire(source, self.operators[1]) - data
            self._clear(self.traces)
            self.traces.data[:, self.inside] = residual
            self.operators[2].apply(time_m=0, time_M=self.samples - 1)
        return (2 * self.interval * self.image.data / self.k.data / self.velocity)[self.inside, self.inside]

    def _fire(self, source: tuple[int, int], operator: Operator) -> np.ndarray:
        self.source.coordinates.data[0] = source
        self._clear()
        operator.apply(time_m=0, time_M=self.samples - 1)
        return np.asarray(self.traces.data)[:, self.inside]

    def _clear(self, *others: Function) -> None:
        for field in (*self.fields, *others):
            field.data[:] = 0


def _depths(count: int, border: int, shift: float = 0.0) -> np.ndarray:
    """Into the border, from 0 to 1."""
    places = np.arange(count) + shift
    return np.clip(np.maximum(border - places, places - (count - 1 - border)) / border, 0, 1)


def _sponge(p: TimeFunction, k: Function, border: int, _survey: Any) -> tuple[Step, list[Function]]:
    loss, turn = Function(name="loss", grid=p.grid), p.grid.stepping_dim
    loss.data[:] = np.exp(-SPONGE * np.add.outer(*(_depths(count, border) ** 2 for count in p.grid.shape)))

    def step(way: int) -> list[Eq]:
        return [Eq(p.subs(turn, turn + way), loss * (2 * p + k * p.laplace - loss * p.subs(turn, turn - way)))]

    return step, []


class _Part(SubDomain):
    def __init__(self, name: str, sides: tuple[Any, Any], grid: Grid) -> None:
        self.name, self._sides = name, sides
        super().__init__(grid=grid)

    def define(self, dimensions: tuple[Any, Any]) -> dict[Any, Any]:
        return {axis: side or axis for axis, side in zip(dimensions, self._sides, strict=True)}


def _same(p: TimeFunction, k: Function, border: int, survey: Any) -> tuple[Step, list[Function]]:
    """That of ``nnmcmc.seismic.solvers.pml``, with its weights and profiles. Each strip has only the terms it needs."""
    grid, turn, order = p.grid, p.grid.stepping_dim, p.space_order
    weights = survey[f"first_{order}"].tolist()
    width = border + order // 2  # A cell reads the fluxes of the cells before it.
    width += -width % ALIGNED

    def fields(name: str) -> list[Function]:
        return [Function(name=f"{name}{axis}", grid=grid, space_order=order) for axis in grid.dimensions]

    def profile(index: int, row: int, values: np.ndarray) -> Function:
        axis = grid.dimensions[index]
        function = Function(
            name=f"profile{axis}{row}", grid=grid, dimensions=(axis,), shape=values.shape, space_order=0
        )
        function.data[:] = values
        return function

    def difference(field: Function, index: int, way: int) -> Any:
        axis = grid.dimensions[index]
        return sum(way * weight * field.subs(axis, axis + way * away) for away, weight in enumerate(weights))

    fluxes, overs, times = fields("flux"), fields("over"), fields("times")
    profiles = [[profile(i, *row) for row in enumerate(survey[f"profile_{order}_{i}"])] for i in range(2)]
    dividing = []
    for index, side in product(range(2), (("left", width), ("right", width + ALIGNED))):
        strip = _Part(f"strip{index}{side[0]}", (None, side) if index else (side, None), grid)
        value, (*_, decay, gain) = difference(p, index, 1), profiles[index]
        total = value + overs[index]
        dividing += [
            Eq(fluxes[index], gain * total, subdomain=strip),
            Eq(overs[index], decay * total - value, subdomain=strip),
        ]
    sides = ("left", width), ("middle", width, width), ("right", width)
    parts = {pair: _Part(f"part{pair[0][0]}{pair[1][0]}", pair, grid) for pair in product(sides, repeat=2)}

    def step(way: int) -> list[Eq]:
        after, before = p.subs(turn, turn + way), p.subs(turn, turn - way)
        equations = list(dividing)
        for pair, part in parts.items():
            stretched = [side[0] != "middle" for side in pair]
            (z, z_gain), (x, x_gain) = (own[:2] if on else (1, 1) for own, on in zip(profiles, stretched, strict=True))
            terms = [
                difference(fluxes[index], index, -1) if on else getattr(p, f"d{axis}2")
                for index, (axis, on) in enumerate(zip(grid.dimensions, stretched, strict=True))
            ]
            multiplying = []
            for index, decay in enumerate((z, x)):
                if stretched[index]:  # An axis's stretching multiplies the other axis's term.
                    memory = times[index] + (1 - decay) * terms[1 - index]
                    multiplying.append(Eq(times[index], memory, subdomain=part, implicit_dims=grid.time_dim))
                    terms[1 - index] += times[index]
            force = z_gain * terms[0] + x_gain * terms[1] if any(stretched) else p.laplace
            equations += [Eq(after, k * force + (z + x) * p - z * x * before, subdomain=part), *multiplying]
        return equations

    return step, [*overs, *times]


def _grote_sim(p: TimeFunction, k: Function, border: int, survey: Any) -> tuple[Step, list[Function]]:
    """Grote and Sim's (2010): two memories, in the border's strips only, with two-point differences."""
    grid, (z, x), turn = p.grid, p.grid.dimensions, p.grid.stepping_dim

    courant = float(survey["max_velocity"] * survey["time_step"] / survey["spacing"])

    def table(name: str, values: np.ndarray) -> Function:
        function = Function(name=name, grid=grid, space_order=0)
        function.data[:] = values
        return function

    def sigmas(*shifts: float) -> list[np.ndarray]:
        along = (_depths(count, border, shift) for count, shift in zip(grid.shape, shifts, strict=True))
        return list(np.meshgrid(*(STRENGTH * courant * depth**2 for depth in along), indexing="ij"))

    down, across = sigmas(0, 0)
    gain = 1 / (1 + (down + across) / 2 + down * across / 4)
    now, drive = table("now", gain * (2 - down * across / 2)), table("drive", gain * k.data)
    past = table("past", gain * (1 - (down + across) / 2 + down * across / 4))
    updates = []
    for index, (axis, (own, other)) in enumerate(((z, sigmas(0.5, 0)), (x, sigmas(0, 0.5)[::-1]))):
        memory = TimeFunction(name=f"memory{index}", grid=grid, time_order=1, space_order=2)
        decay = table(f"decay{index}", (1 - own / 2) / (1 + own / 2))
        feed = table(f"feed{index}", (other - own) / (1 + own / 2))
        updates.append((memory, axis, decay * memory + feed * (p.subs(axis, axis + 1) - p)))
    middle, edge = ("middle", border, border), border
    sides = (("left", edge), None), (("right", edge), None), (middle, ("left", edge)), (middle, ("right", edge))
    strips = [_Part(f"strip{index}", side, grid) for index, side in enumerate(sides)]
    inside = _Part("inside", (middle, middle), grid)

    def step(way: int) -> list[Eq]:
        after, before = p.subs(turn, turn + way), p.subs(turn, turn - way)
        equations, divergence = [], 0
        for memory, axis, value in updates:
            new = memory.subs(turn, turn + way)
            equations.append((new, value))
            divergence += (new + memory - (new + memory).subs(axis, axis - 1)) / 2
        damped = now * p - past * before + drive * (p.laplace + divergence)
        return [
            *(Eq(*equation, subdomain=strip) for strip in strips for equation in equations),
            *(Eq(after, damped, subdomain=strip) for strip in strips),
            Eq(after, 2 * p - before + k * p.laplace, subdomain=inside),
        ]

    return step, [memory for memory, *_ in updates]


EDGES = {"same": _same, "grote-sim": _grote_sim, "sponge": _sponge}

serve(Devito)
