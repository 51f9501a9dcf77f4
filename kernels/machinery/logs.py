"""Logs of requests, in the form that kernels take."""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, take

# A product of a few decimals misses its own decimal by less than this, relatively.
ROUNDING = 2.0**-49


class Requests(NamedTuple):
    """In order of arrival. Times are in ticks, of which `scale` make one unit of the log's time."""

    arrival: Floats
    duration: Floats
    patience: Floats  # empty if the requests have none of their own
    scale: float
    is_whole: bool  # whether all arrivals and durations are whole numbers of ticks


class Logs(NamedTuple):
    """Some logs, and the place among them of each series' own."""

    options: list[Requests]
    bases: list[float]  # the time of each log's tick 0
    places: Integers

    def for_series(self, series: Integers | slice) -> "Logs":
        return self._replace(places=take(self.places, series))


def snapped(ticks: Floats) -> Floats:
    """With whole numbers for those that miss one only by rounding."""
    whole = np.rint(ticks)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(ticks - whole) <= ROUNDING * np.abs(whole), whole, ticks)
