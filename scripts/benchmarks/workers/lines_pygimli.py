"""pyGIMLi's smoothness-constrained inversion of a refraction line, in its own environment."""

import numpy as np
import pygimli
from pygimli.physics import traveltime
from serving import serve


class Line:
    def __init__(self, sensors: list[list[float]], pairs: list[list[int]], times: list[float]) -> None:
        self.sensors, self.pairs, self.times = sensors, np.array(pairs), np.array(times)

    def predict(self, fitted: list[bool], error: float, weight: float, robust: bool) -> np.ndarray:
        """Invert the picks that are ``fitted``, with this weight on smoothness, and predict them all."""
        manager = traveltime.TravelTimeManager(self._data(np.array(fitted), error))
        length = np.ptp(self.sensors, axis=0)[0]
        mesh = {"secNodes": 3, "paraMaxCellSize": (length / 25) ** 2}
        velocity = manager.invert(**mesh, lam=weight, zWeight=0.2, vTop=500, vBottom=5000, robustData=robust)
        every = self._data(np.ones(len(self.times), bool), error)
        return np.array(traveltime.simulate(manager.paraDomain, every, vel=velocity, secNodes=3, returnArray=True))

    def _data(self, rows: np.ndarray, error: float) -> pygimli.DataContainer:
        data = traveltime.DataContainerTT()
        for sensor in self.sensors:
            data.createSensor(sensor)
        data.resize(int(rows.sum()))
        data["s"], data["g"] = self.pairs[rows].T.astype(float)
        data["t"], data["err"], data["valid"] = self.times[rows], np.full(rows.sum(), error), np.ones(rows.sum())
        return data


serve(Line)
