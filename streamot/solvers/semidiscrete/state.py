"""The settings of the semi-discrete solver, and all that it stores."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...errors import InputError, check_optional
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import Layout
from ..constraint import Relaxation, stored_penalties
from ..intake.reservoir import Reservoir
from ..intake.weights import Resampler
from ..settings import SupportSettings


@saved("Freedom")
@dataclass
class RelaxedState:
    """The extra state under relaxed marginals: the targets' current and averaged `masses`, and recent soft `minima`."""

    masses: Array
    minima: Array


@saved("Ascent", relaxed_state="freedom")
@dataclass
class Iterates:
    """The arrays that SGD updates, and the rows on which costs are centred.

    Only multilevel SGD has `probes`, `trends`, and rows that are `due` for the next step.
    """

    centre: Array
    vectors: Array
    counters: Array
    tally: Array
    probes: Array | None = None
    trends: Array = field(default_factory=lambda: np.empty(0))
    due: int = 0
    relaxed_state: RelaxedState | None = None


@saved("SemiDiscreteState", iterates="ascent")
@dataclass
class SemiDiscreteState:
    epsilon: float
    layout: Layout
    probe: Array
    #: Rows are learned in whole blocks, so results do not depend on how the stream is cut into calls.
    pending: Array
    iterates: Iterates | None = None
    resampler: Resampler = field(default_factory=Resampler)
    #: A few rows from all along the stream, which show whether it is in random order.
    reservoir: Reservoir = field(default_factory=lambda: Reservoir(size=512))


@dataclass(frozen=True)
class Settings(SupportSettings):
    epsilon: float | None
    half_life: float | None
    seed: int | None
    step: float | None
    unbalanced: float | tuple[float, float] | None = None
    mass: float | None = None

    def __post_init__(self) -> None:
        check_optional("epsilon", self.epsilon)
        check_optional("half_life", self.half_life, 1)
        check_optional("seed", self.seed, whole=True)
        check_optional("step", self.step, above=True)
        if self.step and self.relaxation.name:
            raise InputError(f"the paper's steps cannot solve with {self.relaxation.name}; leave step out")
        vars(self).update(unbalanced=stored_penalties(self.unbalanced))
        super().__post_init__()

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation.of(self.unbalanced, self.mass)
