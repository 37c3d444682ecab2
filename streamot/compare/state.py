"""All that a `ContinuousOT` stores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels.jit import Array
from ..solvers.continuous.state import TransportState
from ..storage.schemas import saved
from ..tables.embedding import Embedding
from ..tables.wall_clock import WallClock
from ..tables.warm_up import WarmUp
from .alerts import ComparisonAlerts


@saved("ComparisonState")
@dataclass
class ComparisonState:
    """A comparison that standardises buffers both streams' `first_rows` and weights until it has its `embedding`.

    `wall_clocks` parse the streams' times. A run keeps the `history` of its estimates here, and its alerts in `watch`.
    """

    transport: TransportState
    first_rows: list[WarmUp] = field(default_factory=lambda: [WarmUp(), WarmUp()])
    first_weights: list[Array] = field(default_factory=lambda: [np.empty(0), np.empty(0)])
    embedding: Embedding | None = None
    wall_clocks: list[WallClock | None] = field(default_factory=lambda: [None, None])
    history: list[dict[str, Any]] = field(default_factory=list)
    watch: ComparisonAlerts | None = None
