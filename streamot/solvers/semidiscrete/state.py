"""The settings of the semi-discrete solver, and all that it stores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError, check_optional
from ...kernels.jit import Array
from ...storage.schemas import saved
from ...tables.points import Layout, read_points, read_weights
from ...tables.rows import Rows
from ..costs import Cost
from ..intake.reservoir import Reservoir
from ..intake.weights import Resampler


@saved("Ascent")
@dataclass
class Iterates:
    """The arrays that `kernels.semidiscrete.learn` updates, and the rows on which costs are centred."""

    centre: Array
    vectors: Array
    counters: Array
    tally: Array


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
    #: A few rows from all along the stream, which show whether it comes in some order.
    reservoir: Reservoir = field(default_factory=lambda: Reservoir(size=512))


@dataclass(frozen=True)
class Settings:
    """It keeps copies of the support and its weights, and the `layout` of the support's columns."""

    support: Rows
    weights: Any
    epsilon: float | None
    cost: Cost
    half_life: float | None
    seed: int | None
    step: float | None
    layout: Layout = field(init=False)

    def __post_init__(self) -> None:
        check_optional("epsilon", self.epsilon)
        check_optional("half_life", self.half_life, 1)
        check_optional("seed", self.seed, whole=True)
        check_optional("step", self.step, above=True)
        points, layout = read_points(self.support, None)
        if not len(points):
            raise InputError("the support is empty")
        read_weights("weights", self.weights, len(points))
        weights = None if self.weights is None else np.array(self.weights, float)
        vars(self).update(support=points.copy(), weights=weights, layout=layout)
