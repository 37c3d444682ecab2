"""The settings of kernel SGD."""

from dataclasses import dataclass

from ...errors import check_number, check_optional
from ..settings import StreamSettings

#: Pairs that are learned together.
BLOCK = 256


@dataclass(frozen=True, kw_only=True)
class KernelSettings(StreamSettings):
    method: str = "kernel"
    step: float | None
    radius: float | None
    bandwidth: float | None
    budget: int

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("step", "radius", "bandwidth"):
            check_optional(name, getattr(self, name), above=True)
        check_number("budget", self.budget, BLOCK, whole=True)

    @property
    def uses_paper_rule(self) -> bool:
        """Whether to use the update rule of Genevay et al. (2016), which giving `step` or `radius` selects."""
        return bool(self.step or self.radius)
