"""What a model declares. Checks, attributes, listings and the reference all come from this."""

import importlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from queuesweep.grid.coordinates import Attributes, Coordinate
from queuesweep.grid.fields import Field
from queuesweep.kernels.machinery.schedules import Timeline
from queuesweep.parameters.kind import Kind
from queuesweep.parameters.number import Number

REQUIRED: Any = "required"
# A rough time in nanoseconds, from each parameter's largest value. It sizes and balances blocks.
Work = Callable[[Mapping[str, float]], float]
# From a model, and the values and schedules of a study: the model that follows them through time.
OverTime = Callable[["Model", Mapping[str, Any], Mapping[str, Any]], "Model"]
# From the kernel's arguments at some answers of `find`, and their number: a warning, if any.
Review = Callable[[Mapping[str, Any], int], str | None]


@dataclass(frozen=True)
class Kernel:
    """A function in `queuesweep.kernels`, reached by import so that workers use their cache."""

    module: str
    function: str

    def __call__(self, out: Mapping[str, NDArray[Any]], /, **arguments: Any) -> None:
        module = importlib.import_module(f"queuesweep.kernels.{self.module}")
        getattr(module, self.function)(out, **arguments)


@dataclass(frozen=True)
class Parameter:
    name: str
    long_name: str
    kind: Kind
    units: str = ""
    default: Any = REQUIRED  # None: the kernel is called without it
    groups: bool = False  # whether series that share its value run best in neighbouring lanes
    sought: str = "smallest"  # the value that `find` looks for unless told otherwise
    searched_to: float | None = None  # the default end of a search, if not the usual one
    # Whether large values are slow to solve. `find` then works up to the largest from below.
    costly: bool = False
    is_setting: bool = False  # it says how to report, so `find` cannot seek it
    # A kernel that takes the targets as parameters, and fills `least` with a lower bound on the
    # answer, from which `find` then starts.
    head_start: Callable[..., None] | None = None


class Extent(NamedTuple):
    """The length and coordinate of a measure's dimension."""

    length: int
    open_ended: bool = False  # if so, `length` is a minimum, and solving shows how much is needed
    labels: NDArray[Any] | None = None  # by default 0, 1, 2, …


@dataclass(frozen=True)
class Dimension:
    """A dimension of a measure, as opposed to one of the grid."""

    name: str
    long_name: str
    extent: Callable[[Mapping[str, Field]], Extent]
    units: str = ""
    option: str = ""  # the argument that sets its length
    limit: int = 2**62
    attrs: Attributes = field(default_factory=dict)  # any more, for its coordinate
    beside: Mapping[str, Coordinate] = field(default_factory=dict)  # other coordinates along it


@dataclass(frozen=True)
class Measure:
    name: str
    long_name: str
    units: str = "1"
    dims: tuple[Dimension, ...] = ()
    needs: tuple[str, ...] = ()  # parameters that the model itself does not use
    excludes: Mapping[str, str] = field(default_factory=dict)  # parameters it cannot take, and why
    narrows: Mapping[str, Number] = field(default_factory=dict)  # tighter ranges for parameters
    cut_off: str = ""  # the variable for the mass beyond its last dimension
    work: Work | None = None  # for each point, if computing it costs more than storing it
    capacities_per_probe: int | None = None  # for a target on it, if not the model's number
    simulated: bool = True  # whether the simulator gives it
    keep_double: bool = False  # whether it stays a double in a file of float32
    needs_stability: bool = False  # an unstable queue never meets a target on it
    peaks: bool = False  # it can get better as N grows, and then worse
    long_run_only: bool = False  # it has no method over time
    is_overall: bool = False  # it lacks the dimensions that all of its model's other measures have


@dataclass(frozen=True)
class Constraint:
    """A rule across parameters. `broken` takes their kernel arguments, in the order of `names`."""

    names: tuple[str, ...]
    broken: Callable[..., NDArray[np.bool_]]
    rule: str


@dataclass(frozen=True)
class Model:
    name: str
    summary: str
    parameters: tuple[Parameter, ...]
    measures: tuple[Measure, ...]
    kernel: Callable[..., None]
    work: Work  # for each series
    simulator: Callable[..., None] | None = None
    constraints: tuple[Constraint, ...] = ()
    shared_axis: str | None = "N"  # the parameter whose values all come from one pass
    dims: tuple[Dimension, ...] = ()  # those that every measure has, and `status` too
    defaults: tuple[str, ...] = ("blocking", "throughput", "mean_number", "mean_delay")
    # Sees the checked parameters together: it can warn, refuse, or return simpler ones.
    prepare: Callable[[dict[str, Field]], dict[str, Field]] = dict
    # How many values of N `find` tries at once. Many are worth it if a pass costs much to start.
    capacities_per_probe: int = 1
    definition: Mapping[str, Any] | None = None  # of a user's chain, as plain data for the record
    # Is given the names of the parameters in a study before any other check, and may refuse it.
    precheck: Callable[[Collection[str]], None] | None = None
    review: Review | None = None
    over_time: OverTime | None = None
    # Set by `find`, `simulate` and schedules, which make models from models:
    timeline: Timeline | None = None
    method: str = "exact"
    lanes: int = 8  # the fewest series worth a block
    numbered: bool = False  # the kernel takes `point`, each point's place in the grid
    # The variables that come with a measure, such as its standard error.
    companions: Callable[[Measure], tuple[Measure, ...]] = lambda _: ()

    @property
    def kinds(self) -> dict[str, Kind]:
        return {parameter.name: parameter.kind for parameter in self.parameters}

    def parameter(self, name: str) -> Parameter:
        return next(parameter for parameter in self.parameters if parameter.name == name)

    def measure(self, name: str) -> Measure:
        return next(measure for measure in self.measures if measure.name == name)


class Definition(Protocol):
    """A model that a user wrote."""

    def declared(self) -> Model: ...
