"""All that a `ContinuousOT` stores."""

from dataclasses import dataclass, field
from typing import Any

from ..solvers.continuous.state import TransportState
from ..storage.schemas import saved
from ..tables.embedding import Embedding
from ..tables.wall_clock import WallClock
from ..tables.warm_up import WarmUp
from .parting import Parting


@saved("ComparisonState")
@dataclass
class ComparisonState:
    """One that standardises keeps both streams' `first_rows` until it has its `embedding`.

    `wall_clocks` read their times. A run keeps here the `history` of its estimates, and its `watch` for alerts.
    """

    transport: TransportState
    first_rows: list[WarmUp] = field(default_factory=lambda: [WarmUp(), WarmUp()])
    embedding: Embedding | None = None
    wall_clocks: list[WallClock | None] = field(default_factory=lambda: [None, None])
    history: list[dict[str, Any]] = field(default_factory=list)
    watch: Parting | None = None
