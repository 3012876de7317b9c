"""The Marmousi survey in Devito, with every advantage that the survey allows.

Its border is a sponge, which costs less than a PML and reflects more. Receivers are read straight from their row,
and the gradient keeps one wavefield in ``interval``.
"""

import numpy as np
from devito import ConditionalDimension, Eq, Function, Grid, Inc, Operator, SparseTimeFunction, TimeFunction
from serving import serve

SPONGE = 0.04  # The outer edge's loss in a step. Of 0.02 to 0.5, this gives the data closest to a PML's.


class Devito:
    """It takes every ``parts``-th shot, from ``part``, so that processes can share them."""

    def __init__(self, problem: str, order: int, interval: int, part: int = 0, parts: int = 1) -> None:
        survey = np.load(problem)
        border, self.samples, self.interval = int(survey["border"]), len(survey["wavelet"]), interval
        self.inside = slice(border, -border)
        self.data = np.ascontiguousarray(survey["data"][part::parts].transpose(0, 2, 1))
        self.sources = [(survey["source_row"] + border, x + border) for x in survey["source_columns"][part::parts]]
        self.velocity = np.pad(survey["start"], border, mode="edge")
        shape = self.velocity.shape
        grid = Grid(shape, extent=tuple(count - 1.0 for count in shape))  # Lengths are in cells.
        (z, x), time, turn = grid.dimensions, grid.time_dim, grid.stepping_dim

        self.k, loss, self.image = k, loss, image = [Function(name=name, grid=grid) for name in ("k", "g", "image")]
        k.data[:] = (self.velocity * survey["time_step"] / survey["spacing"]) ** 2
        depths = [np.pad(np.zeros(count - 2 * border), border, "linear_ramp", end_values=1) for count in shape]
        loss.data[:] = np.exp(-SPONGE * np.add.outer(depths[0] ** 2, depths[1] ** 2))
        self.field = p = TimeFunction(name="p", grid=grid, time_order=2, space_order=order)
        self.source = SparseTimeFunction(name="source", grid=grid, npoint=1, nt=self.samples)
        self.source.data[:, 0] = survey["wavelet"]
        self.traces = Function(name="traces", grid=grid, dimensions=(time, x), shape=(self.samples, shape[1]))
        seldom = ConditionalDimension("seldom", parent=time, factor=interval)
        kept = TimeFunction(name="kept", grid=grid, time_dim=seldom, save=self.samples // interval + 1, space_order=0)

        row, ahead = int(survey["receiver_row"]) + border, 2 * p + k * p.laplace
        forward = [
            Eq(p.forward, loss * (ahead - loss * p.backward)),
            self.source.inject(field=p.forward, expr=k * self.source),
            Eq(self.traces, p[turn, row + 0 * z, x]),
        ]
        backward = [
            Eq(p.backward, loss * (ahead - loss * p.forward)),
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
            self.traces.data[:], self.field.data[:] = 0, 0
            self.traces.data[:, self.inside] = residual
            self.operators[2].apply(time_m=0, time_M=self.samples - 1)
        return (2 * self.interval * self.image.data / self.k.data / self.velocity)[self.inside, self.inside]

    def _fire(self, source: tuple[int, int], operator: Operator) -> np.ndarray:
        self.source.coordinates.data[0], self.field.data[:] = source, 0
        operator.apply(time_m=0, time_M=self.samples - 1)
        return np.asarray(self.traces.data)[:, self.inside]


serve(Devito)
