"""The settings of the solvers on streams. Each is one frozen value, which is checked as it is made."""

import math
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, check_number, check_optional
from ..kernels.costs import INNER
from ..tables.points import Layout, read_support, read_weights
from ..tables.rows import Rows
from ..tables.times import duration_seconds
from .constraint import Relaxation, stored_penalties
from .costs import Cost, cost_kind


def check_epsilon(epsilon: float | None) -> None:
    if epsilon == 0:
        raise InputError("this method needs epsilon above 0; only SemiDiscreteOT solves the unregularised problem")
    check_optional("epsilon", epsilon, above=True)


@dataclass(frozen=True)
class SupportSettings:
    """The settings of a solver with a fixed support. The support is copied, unless it is memory-mapped from a file."""

    support: Rows
    weights: Any
    cost: Cost
    layout: Layout = field(init=False)

    def __post_init__(self) -> None:
        cost_kind(self.cost)
        points, layout = read_support(self.support)
        if not len(points):
            raise InputError("the support is empty")
        read_weights("weights", self.weights, len(points))
        weights = None if self.weights is None else np.array(self.weights, float)
        vars(self).update(support=points, weights=weights, layout=layout)


@dataclass(frozen=True, kw_only=True)
class StreamSettings:
    """What all solvers between two streams have, and the sizes that follow from it."""

    epsilon: float | None
    cost: Cost
    seed: int | None
    regulariser: str
    n_features: int
    half_life: float | str | timedelta | None = None
    debias: bool = False
    method: str
    unbalanced: float | tuple[float, float] | None = None
    mass: float | None = None

    def __post_init__(self) -> None:
        check_epsilon(self.epsilon)
        if cost_kind(self.cost) == INNER:
            raise InputError(
                "between two streams use 'sqeuclidean', which gives the plan of 'dot' at twice its epsilon"
            )
        check_optional("seed", self.seed, whole=True)
        check_number("n_features", self.n_features, 1, whole=True)
        if self.regulariser not in ("entropy", "chi2"):
            raise InputError(f"regulariser must be 'entropy' or 'chi2', got {self.regulariser!r}")
        if self.seconds and self.chi2:
            raise InputError("a half_life that is a duration needs the regulariser 'entropy'")
        if self.method == "sketches" and self.chi2:
            raise InputError("the method 'sketches' needs the regulariser 'entropy'; for 'chi2', use 'features'")
        if self.method == "features" and self.seconds:
            raise InputError("the method 'features' takes a half_life in rows; for a duration, use 'sketches'")
        if (name := self.relaxation.name) and not self.is_sketched:
            other = "the regulariser 'chi2'" if self.chi2 else f"the method {self.method!r}"
            raise InputError(f"{other} cannot solve with {name}; only sketches can, under the regulariser 'entropy'")
        vars(self).update(unbalanced=stored_penalties(self.unbalanced))

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation.of(self.unbalanced, self.mass)

    @property
    def falls_back(self) -> bool:
        """Whether SGD may take over from sketches that cannot resolve the problem."""
        return self.method == "auto" and not self.relaxation.name

    @property
    def chi2(self) -> bool:
        return self.regulariser == "chi2"

    @property
    def is_sketched(self) -> bool:
        return self.method in ("auto", "sketches") and not self.chi2

    @cached_property
    def seconds(self) -> float | None:
        """The half-life, if rows fade by their times."""
        return duration_seconds("half_life", self.half_life) if isinstance(self.half_life, str | timedelta) else None

    @cached_property
    def half_life_rows(self) -> float:
        """The half-life if rows fade by their order, and else infinity."""
        return math.inf if isinstance(self.half_life, str | timedelta | None) else float(self.half_life)

    @property
    def tracks(self) -> bool:
        """Whether old rows fade."""
        return self.half_life is not None

    @cached_property
    def block(self) -> int:
        return 256 if self.half_life_rows >= 2048 else 128 if self.half_life_rows >= 512 else 64

    @cached_property
    def first_fit(self) -> int:
        """The number of rows per side on which the potentials are first fitted."""
        return int(min(max(self.half_life_rows, 256), 4096))

    @cached_property
    def most_blocks(self) -> int:
        return int(min(max(2 * self.half_life_rows, 1024), 8192)) // self.block

    def kept_blocks(self, width: int) -> int:
        return self.most_blocks if width <= 128 else min(self.most_blocks, 4096 // self.block)
