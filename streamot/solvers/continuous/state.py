"""All that the solvers between two streams store."""

from dataclasses import dataclass, field, replace

from ...storage.model import settled_seed
from ...storage.schemas import saved
from ..features.ascent import DualAscent
from ..intake.clock import Clock
from ..intake.reservoir import Reservoir
from ..intake.two_streams import Intake
from ..kernel_sgd.expansion import Expansion
from ..kernel_sgd.settings import KernelSettings
from ..settings import StreamSettings
from ..sketches.sketch import Sketch


@saved("TransportState")
@dataclass
class TransportState:
    """The intake, and each solver's state. `flushed` counts the rows that had come at the last flush.

    Kernel SGD has an `expansion` until it is compressed into the features of `ascent`, at a `compression_error`.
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
        uses_paper_rule = isinstance(settings, KernelSettings) and settings.uses_paper_rule
        reservoirs = [] if settings.tracks or uses_paper_rule else [Reservoir(), Reservoir()]
        sketches = [Sketch(seed, settings.half_life_rows)] * 2 if settings.is_sketched else []
        intake = Intake(reservoirs=reservoirs, clock=Clock() if settings.seconds else None)
        primary = settings.method in ("features", "kernel") and not uses_paper_rule
        return cls(intake, DualAscent(seed, idle=bool(sketches), primary=primary), sketches)

    def fork(self) -> "TransportState":
        """A copy that can learn without changing this state."""
        ascent, expansion = self.ascent.preview(), self.expansion and self.expansion.preview()
        ascent.scored = {}
        return replace(
            self, intake=self.intake.copy(), ascent=ascent, sketches=list(self.sketches), expansion=expansion
        )
