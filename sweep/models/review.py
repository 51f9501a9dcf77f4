"""Shows the answers of `find` to their model, which may warn of them."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Outputs, take
from queuesweep.kernels.machinery.schedules import TIMELINE, during
from queuesweep.kernels.search import Search, resolved
from queuesweep.models.declaration import Review


@dataclass
class Reviewed:
    """A kernel that runs `search`. It warns once, however many blocks a study has."""

    search: Search
    review: Review
    has_warned: bool = False

    def __call__(self, out: Outputs, /, **arguments: Any) -> None:
        self.search(out, **arguments)
        answers = out[self.search.parameter][:, 0]
        found = np.flatnonzero(~np.isnan(answers))
        if self.has_warned or not len(found):
            return
        pieces = arguments.pop(TIMELINE).pieces if TIMELINE in arguments else 1
        series, piece = np.divmod(np.arange(len(found) * pieces), pieces)
        given = {
            name: during(resolved(take(argument, found), answers[found]), series, piece)
            for name, argument in arguments.items()
        }
        if (doubt := self.review(given, len(series))) and not self.has_warned:
            self.has_warned = True
            warnings.warn(doubt, stacklevel=1)
