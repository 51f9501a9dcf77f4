"""Named families of distributions on 0, 1, 2, … Any argument can be swept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from queuesweep.inputs import limits
from queuesweep.inputs.kinds import PROBABILITY, Number
from queuesweep.kernels import laws
from queuesweep.kernels.arrays import Floats


class Family(ABC):
    kinds: ClassVar[dict[str, Number]]

    @staticmethod
    @abstractmethod
    def table(*arguments: Floats) -> laws.LawTable:
        """A row of probabilities for each set of arguments."""


@dataclass(frozen=True)
class Binomial(Family):
    """The successes in `n` trials that each succeed with probability `q`."""

    n: Any
    q: Any
    kinds: ClassVar = {"n": Number(0, limits.LAW_LENGTH - 1, whole=True), "q": PROBABILITY}

    @staticmethod
    def table(*arguments: Floats) -> laws.LawTable:
        return laws.BinomialTable(*arguments)


@dataclass(frozen=True)
class Bernoulli(Family):
    """1 with probability `q`, else 0."""

    q: Any
    kinds: ClassVar = {"q": PROBABILITY}

    @staticmethod
    def table(*arguments: Floats) -> laws.LawTable:
        return laws.BinomialTable(np.ones(1), *arguments)


@dataclass(frozen=True)
class Poisson(Family):
    mean: Any
    kinds: ClassVar = {"mean": Number(0, 50_000)}

    @staticmethod
    def table(*arguments: Floats) -> laws.LawTable:
        return laws.PoissonTable(*arguments)


@dataclass(frozen=True)
class Geometric(Family):
    """Pr{k} is proportional to (mean / (1 + mean))^k, from k = 0."""

    mean: Any
    kinds: ClassVar = {"mean": Number(0, 100)}

    @staticmethod
    def table(*arguments: Floats) -> laws.LawTable:
        return laws.GeometricTable(*arguments)


FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
    "geometric": Geometric,
}
