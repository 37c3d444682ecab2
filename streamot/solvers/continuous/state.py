"""All that the solvers between two streams store."""

from dataclasses import dataclass, field, replace

from ...storage.model import settled_seed
from ...storage.schemas import saved
from ..features.ascent import DualAscent
from ..intake.clock import Clock
from ..intake.reservoir import Reservoir
from ..intake.two_streams import Intake
from ..kernel_sgd.expansion import Expansion, KernelSettings
from ..settings import StreamSettings
from ..sketches.sketch import Sketch


@saved("TransportState")
@dataclass
class TransportState:
    """The intake, and each solver's state. `flushed` counts the rows that had come at the last flush.

    Kernel SGD has an `expansion` until that is compressed into the features of the `ascent`, with some error.
    """

    intake: Intake
    ascent: DualAscent
    sketches: list[Sketch] = field(default_factory=list)
    expansion: Expansion | None = None
    compression_error: float | None = None
    flushed: int = 0

    @classmethod
    def start(cls, settings: StreamSettings, seed: int | None) -> "TransportState":
        seed = settled_seed(seed)
        if isinstance(settings, KernelSettings):
            return cls(Intake(), DualAscent(seed))
        reservoirs = [] if settings.tracks else [Reservoir(), Reservoir()]
        sketches = [] if settings.chi2 else [Sketch(seed, settings.half_life_rows)] * 2
        intake = Intake(reservoirs=reservoirs, clock=Clock() if settings.seconds else None)
        return cls(intake, DualAscent(seed, resting=bool(sketches)), sketches)

    def fork(self) -> "TransportState":
        """A copy that can learn apart from this one."""
        ascent, expansion = self.ascent.preview(), self.expansion and self.expansion.preview()
        ascent.scored = {}
        return replace(
            self, intake=self.intake.copy(), ascent=ascent, sketches=list(self.sketches), expansion=expansion
        )
