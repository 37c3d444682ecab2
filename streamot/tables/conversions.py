"""Well-known unit conversions, and the evidence that one was applied to a column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import comb

from ..kernels.jit import Array

#: A match with the known values counts only if its probability by chance is below this.
_BY_CHANCE = 1e-6
#: The least share of the distinct values that must match known ones. The reference may lack the others.
_MOSTLY = 0.7
#: The relative tolerance on a conversion's factor, which people round, as from 1.609344 to 1.609.
_ROUNDED_FACTOR = 3e-4
#: With fewer distinct values than this, two columns can have the same rounding by chance.
_FEWEST_VALUES = 5
#: The relative error of a value that has been encoded in 32 bits.
_PRECISION = 2e-7
_STEPS = 10.0 ** np.arange(9, -10, -1)


@dataclass(frozen=True)
class Conversion:
    """A value v becomes `factor` · v + `offset`, which converts the first of the `units` to the second."""

    factor: float
    offset: float = 0.0
    units: tuple[str, str] | None = None

    def undo(self, values: Array) -> Array:
        return (values - self.offset) / self.factor

    def reversed(self) -> "Conversion":
        return Conversion(1 / self.factor, -self.offset / self.factor, self.units and (self.units[1], self.units[0]))


_ONE_WAY = [
    *(Conversion(10.0**power) for power in (1, 2, 3, 6, 9)),
    Conversion(1.609344, 0, ("miles", "km")),
    Conversion(1.609, 0, ("miles", "km")),
    Conversion(2.20462, 0, ("kg", "pounds")),
    Conversion(2.54, 0, ("inches", "cm")),
    Conversion(1 / 0.3048, 0, ("metres", "feet")),
    Conversion(3.6, 0, ("m/s", "km/h")),
    Conversion(12, 0, ("years", "months")),
    Conversion(24, 0, ("days", "hours")),
    Conversion(60, 0, ("minutes", "seconds")),
    Conversion(3600, 0, ("hours", "seconds")),
    Conversion(1.8, 32, ("°C", "°F")),
    Conversion(1, 273.15, ("°C", "kelvin")),
]
CONVERSIONS = [*_ONE_WAY, *(each.reversed() for each in _ONE_WAY)]


@dataclass(frozen=True)
class Values:
    """A column's distinct values in its own units, sorted, with bounds on the `errors` from encoding them."""

    values: Array
    errors: Array

    @classmethod
    def decoded(cls, encoded: Array, centre: float, scale: float) -> "Values":
        gaps = scale * np.unique(encoded[~np.isnan(encoded)]).astype(float)
        return cls(centre + gaps, _PRECISION * (np.abs(gaps) + np.abs(centre + gaps)))

    @cached_property
    def grid(self) -> float:
        """The largest decimal step of which all the values are multiples, as far as their errors show, or else 0."""
        steps = _STEPS[:, None]
        multiples, clear = np.round(self.values / steps), self.errors < steps / 10
        fits = (clear.mean(axis=1) > 0.5) & ((np.abs(self.values - steps * multiples) <= self.errors) | ~clear).all(
            axis=1
        )
        for place in np.flatnonzero(fits).tolist():
            if divisor := int(np.gcd.reduce(multiples[place, clear[place]].astype(np.int64))):
                return float(f"{_STEPS[place] * divisor:.12g}")
        return 0.0

    def undone(self, conversion: Conversion) -> "Values":
        return Values(conversion.undo(self.values), self.errors / conversion.factor)

    def prove(self, known: "Values", conversion: Conversion) -> bool:
        """Whether undoing a conversion gives the known values' rounding, or those values themselves, beyond chance."""
        if len(self.values) < _FEWEST_VALUES or len(known.values) < _FEWEST_VALUES:
            return False
        undone = self.undone(conversion)
        if known.grid and undone.grid == known.grid != self.grid:
            return True
        slack = self.grid / 2 / conversion.factor + _ROUNDED_FACTOR * np.abs(undone.values) + undone.errors
        above = np.searchsorted(known.values, undone.values).clip(1, len(known.values) - 1)
        low, high = known.values[above - 1], known.values[above]
        matched = np.minimum(np.abs(undone.values - low), np.abs(undone.values - high)) <= slack
        # Where the known values are dense, any value is close to one of them, so a match is weak evidence.
        chance = np.minimum(2 * slack / (high - low), 1)[matched].prod() * comb(len(matched), matched.sum())
        return bool(matched.mean() >= _MOSTLY and chance < _BY_CHANCE)
