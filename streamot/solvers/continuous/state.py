"""All that a `ContinuousOT` stores."""

from dataclasses import dataclass, field
from typing import Any

from ...storage.schemas import saved
from ...tables.embedding import Embedding
from ...tables.wall_clock import WallClock
from ...tables.warm_up import WarmUp
from .ascent import DualAscent
from .clock import Clock
from .reservoir import Reservoir
from .settings import Settings
from .sketching.sketch import Sketch
from .two_streams import Intake


@saved("ContinuousState", ascent="coupling")
@dataclass
class ContinuousState:
    """`flushed` counts the rows that had come at the last flush. A solver that standardises keeps both
    streams' `first_rows` until it has its `embedding`. `wall_clocks` read their times.

    A run keeps here the `history` of its estimates, and its `watch` for streams that part.
    """

    intake: Intake
    ascent: DualAscent
    compression_error: float | None = None
    flushed: int = 0
    first_rows: list[WarmUp] = field(default_factory=lambda: [WarmUp(), WarmUp()])
    embedding: Embedding | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    wall_clocks: list[WallClock | None] = field(default_factory=lambda: [None, None])
    watch: Any = None

    @classmethod
    def start(cls, settings: Settings, seed: int) -> "ContinuousState":
        reservoirs = [] if settings.tracks else [Reservoir(), Reservoir()]
        sketches = [] if settings.chi2 else [Sketch(seed, settings.half_life)] * 2
        intake = Intake(reservoirs=reservoirs, sketches=sketches, clock=Clock() if settings.seconds else None)
        return cls(intake, DualAscent(seed, resting=bool(sketches)))
