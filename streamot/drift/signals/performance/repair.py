"""Which of the columns that have a break are broken for the model, and their values as they should have been.

When the population changes, the columns move together, as they do in the reference. When one breaks, the others do not
follow it. So a column is broken if the others agree better with its values once those are transported back to the
reference's, or left out. Agreement is the pointwise mutual information with its closest columns. Where those carry
little information, a column is broken if many of its values are ones that the reference could hardly have given.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....kernels.features import MOST_LABELS
from ....kernels.jit import Array
from ....storage.schemas import saved

#: A value's level is its quantile bin out of _LEVELS, or else UNKNOWN or BLANK. That fits a byte, and is all that the
#: trees can use.
_LEVELS, UNKNOWN, BLANK = 250, 254, 255
#: A contingency table of two columns has at most _MOST_BINS bins each way, and about _ROWS_A_CELL rows in a cell.
_MOST_BINS, _ROWS_A_CELL = 32, 16
#: A column is compared with up to _NEIGHBOURS others, each with over _LEAST_INFORMATION nats of mutual information.
_NEIGHBOURS, _LEAST_INFORMATION = 4, 0.005
#: This share of the reference lies outside the usual range on each side.
_OUTSIDE = 0.001
#: Evidence must exceed _ERRORS standard errors, and _MARGIN times the most that stretches of the reference gave.
_ERRORS, _MARGIN = 3, 1.5
#: The least gain in nats a row, and the least share of odd values, that make a column broken.
_LEAST_GAIN, _LEAST_ODD = 0.02, 0.05
#: Odd values are nearly always a default or another unit. Any other repair of them must gain _FAR_BETTER nats more.
_FAR_BETTER = 0.1
#: Seasons alter the dependence between columns a little. So a gain must also be this share of the column's usual
#: agreement.
_BENDING = 1 / 6
#: The share of its usual agreement that an input, and an output, must regain to be blamed without a break. Seasons
#: have given a real input 0.8. A repair can only leave an output out, which regains less.
_LOOSE = 0.9, 0.5
#: A column has moved if its Kolmogorov distance exceeds both _LEAST_MOVE and _MOVE_ERRORS times its sampling noise.
_LEAST_MOVE, _MOVE_ERRORS = 0.03, 2
#: Limits are fitted for stretches of these lengths in rows. _STRETCHES is the number that are sampled of each length.
_LENGTHS, _STRETCHES = np.array([8, 64, 512, 4096]), (96, 96, 32, 16)
#: Alternate blocks of _BLOCK rows are used to fit the dependence between columns, and to validate it.
_BLOCK = 32
#: If this number of columns seem broken at once, that is taken for a change of population.
_MOST_BROKEN = 4
#: No change of population makes this share of a column's values odd.
_NEARLY_ALL = 0.7


@dataclass(frozen=True)
class Evidence:
    """A column's best `repair`, as levels; the `gain` of agreement by it, with its `error`; and its `odd` share."""

    repair: Array
    gain: float
    error: float
    odd: float


@dataclass(frozen=True)
class Diagnosis:
    """The `levels` of some rows by column, the `repairs` of the broken columns, and the column that `moved` most.

    `move` is the largest Kolmogorov distance of any column. A repair `is_certain` unless the column's odd values are
    the only evidence for it, since those may be genuine.
    """

    levels: Array
    repairs: dict[int, Array]
    moved: int | None = None
    move: float = 0.0
    is_certain: bool = True

    @property
    def repaired(self) -> Array:
        return np.array([self.repairs.get(column, own) for column, own in enumerate(self.levels)])


@saved("Dependence")
@dataclass(frozen=True)
class Dependence:
    """A reference's `levels`, with a row for each column. The model's own outputs come after its `inputs`.

    A numeric column has the `edges` between its levels, and its `usual` range. `bins` gives each level's bin. For each
    of a column's `neighbours`, `tables` has the pointwise mutual information of their bins. `limits` has the gain and
    the odd share that each column must pass, for each of `_LENGTHS`.
    """

    inputs: int
    labelled: Array
    edges: Array
    usual: Array
    levels: Array
    bins: Array
    neighbours: list[list[int]]
    tables: list[Array]
    limits: Array

    @cached_property
    def _shares(self) -> Array:
        return np.array([np.bincount(own, minlength=BLANK + 1) for own in self.levels]) / self.levels.shape[1]

    @cached_property
    def _cumulative(self) -> Array:
        return _cumulative(self._shares)

    def levels_of(self, values: Array) -> Array:
        levels = np.empty(values.shape, np.uint8)
        for column, own in enumerate(values):
            if self.labelled[column]:
                ranks = np.where(own < MOST_LABELS, np.minimum(own, _LEVELS - 1), UNKNOWN)
            else:
                ranks = np.searchsorted(self.edges[column], own)
            levels[column] = np.where(np.isnan(own), BLANK, ranks)
        return levels

    def diagnose(self, values: Array, levels: Array, suspects: Collection[int], hasty: bool = False) -> Diagnosis:
        """Repair the one of the `suspects` that gains most, and then test the others again. The outputs come last.

        If `hasty`, as on a fault's first rows, a few odd values are proof enough.
        """
        moves, chosen = self._moves(levels), dict[int, Evidence]()
        binned = np.take_along_axis(self.bins, levels, axis=1)
        # Predictions that have broken may have done so through any input.
        ties = range(self.inputs) if any(c >= self.inputs for c in suspects) else ()
        for columns in ([c for c in range(self.inputs) if c in suspects or moves[c]], range(self.inputs, len(values))):
            while len(chosen) < _MOST_BROKEN:
                found = {c: self._evidence(c, values[c], levels[c], binned) for c in columns if c not in chosen}
                broken = [
                    c
                    for c, each in found.items()
                    if (self._is_broken(c, each, hasty) if c in suspects else self._has_come_loose(c, each, c in ties))
                ]
                if not broken:
                    break
                worst = max(broken, key=lambda column: found[column].gain + found[column].odd)
                chosen[worst], binned[worst] = found[worst], self.bins[worst, found[worst].repair]
            # The outputs follow a broken input, and are not to blame.
            if chosen:
                break
        if len(chosen) == _MOST_BROKEN:
            # Several columns seldom break at once. The population has changed, except where nearly all values are odd.
            chosen = {column: each for column, each in chosen.items() if each.odd > _NEARLY_ALL}
        repairs = {column: each.repair for column, each in chosen.items()}
        is_certain = all(each.odd > _NEARLY_ALL or self._is_contradicted(c, each) for c, each in chosen.items())
        moved = moves[: self.inputs] if moves[: self.inputs].any() else moves
        return Diagnosis(levels, repairs, int(moved.argmax()) if moved.any() else None, float(moves.max()), is_certain)

    def _moves(self, levels: Array) -> Array:
        """Each column's Kolmogorov distance from the reference, or 0 if that is slight."""
        shares = np.array([np.bincount(own, minlength=BLANK + 1) for own in levels]) / levels.shape[1]
        moves = np.abs(np.cumsum(shares - self._shares, axis=1)).max(axis=1)
        # A few values far out hardly move the distribution function.
        moves = np.maximum(moves, (np.sqrt(shares) - np.sqrt(self._shares))[:, [0, _LEVELS - 1]].max(axis=1) ** 2)
        chance = np.sqrt(1 / levels.shape[1] + 1 / self.levels.shape[1])
        return moves * (moves > min(max(_LEAST_MOVE, _MOVE_ERRORS * chance), 2 * _LEAST_ODD + chance / 2))

    def _agreement(self, column: int, own: Array, binned: Array) -> Array:
        total = np.zeros(len(own), np.float32)
        for other, table in zip(self.neighbours[column], self.tables[column], strict=True):
            total += table[own, binned[other]]
        return total

    def _evidence(self, column: int, values: Array, levels: Array, binned: Array) -> Evidence:
        stuck, (low, high) = self._stuck(column, values, levels), self.usual[column]
        odd = stuck | (outside := (values < low) | (values > high))
        # The reference cannot vouch for a value outside its range, though the nearest bin may speak against it.
        before = self._agreement(column, binned[column], binned)
        before[outside] = np.minimum(before[outside], 0)
        best: Evidence | None = None
        for repair in self._repairs(column, values, levels, stuck, odd):
            gains = self._agreement(column, self.bins[column, repair], binned) - before
            error = float(np.hypot(gains.std(), 1 / np.sqrt(len(gains))) / np.sqrt(len(gains)))
            # The likelier repairs come first, and a later one must be clearly better.
            if best is None or gains.mean() > best.gain + max(
                error, _FAR_BETTER if odd.mean() > _LEAST_ODD else _LEAST_GAIN
            ):
                best = Evidence(repair, float(gains.mean()), error, max(int(odd.sum()) - 1, 0) / len(odd))
        assert best is not None
        return best

    def _repairs(self, column: int, values: Array, levels: Array, stuck: Array, odd: Array) -> Iterator[Array]:
        """The candidate repairs, likeliest first.

        They are: dropping a default value; monotone transport to the reference; the same in reverse order; dropping odd
        values; and dropping all values.
        """
        if stuck.any() and np.mean(odd & ~stuck) < _LEAST_ODD:
            yield np.where(stuck, UNKNOWN, levels).astype(np.uint8)
        if not self.labelled[column] and (sound := ~stuck & ~np.isnan(values)).any():
            _, places, counts = np.unique(values[sound], return_inverse=True, return_counts=True)
            ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
            for each in (ranks, 1 - ranks):
                repair = np.where(stuck, UNKNOWN, levels).astype(np.uint8)
                repair[sound] = np.searchsorted(self._cumulative[column], each)[places]
                yield repair
        # If most numbers are out of range, the others are in it by luck.
        if self.labelled[column] or np.mean(odd & ~stuck) < 0.5:
            yield np.where(odd, UNKNOWN, levels).astype(np.uint8)
        yield np.full(len(levels), UNKNOWN, np.uint8)

    def _stuck(self, column: int, values: Array, levels: Array) -> Array:
        """The rows that hold the commonest value, or a blank, if that has become far commoner than any was."""
        shares, stuck = self._shares[column], np.zeros(len(values), bool)
        distinct, counts = np.unique(values, return_counts=True)
        for rows in (values == distinct[counts.argmax()], levels == BLANK):
            if count := int(rows.sum()):
                own = max(shares[level := levels[rows.argmax()]], 1 / self.levels.shape[1])
                # A change of units moves the commonest number, and leaves its share.
                usual = own if self.labelled[column] or level == BLANK else shares[:_LEVELS].max()
                surprise = count * np.log(count / len(rows) / own)
                if (
                    count / len(rows) > min(2 * usual + _LEAST_ODD, (1 + usual) / 2)
                    and count > 2
                    and surprise > _ERRORS**2
                ):
                    stuck |= rows
        return stuck

    def _limits(self, column: int, found: Evidence) -> list[float]:
        """The gain and the odd share that as many rows of the reference would not pass."""
        return [np.interp(np.log(len(found.repair)), np.log(_LENGTHS), each) for each in self.limits[column].T]

    def _is_contradicted(self, column: int, found: Evidence) -> bool:
        """Whether the other columns agree far better with its repair."""
        return bool(found.gain > max(self._limits(column, found)[0], _ERRORS * found.error))

    def _is_broken(self, column: int, found: Evidence, hasty: bool) -> bool:
        is_odd = found.odd > self._limits(column, found)[1] and found.gain > -max(_ERRORS * found.error, _LEAST_GAIN)
        return bool(is_odd or (hasty and found.odd > _LEAST_ODD) or self._is_contradicted(column, found))

    def _has_come_loose(self, column: int, found: Evidence, have_outputs_broken: bool) -> bool:
        """A column without a break is blamed only if it has all but stopped following the others."""
        least = 0 if have_outputs_broken else _LOOSE[column >= self.inputs] * self._usual_agreement[column]
        return self._is_contradicted(column, found) and bool(found.gain > least)

    @cached_property
    def _usual_agreement(self) -> Array:
        binned = np.take_along_axis(self.bins, self.levels, axis=1)
        return np.array([self._agreement(column, own, binned).mean() for column, own in enumerate(binned)])

    def with_limits(self, values: Array) -> "Dependence":
        """Real rows come in runs and seasons, so evidence must be beyond what stretches of the reference give."""
        limits, binned = self.limits.copy(), np.take_along_axis(self.bins, self.levels, axis=1)
        limits[:, :, 0] += _BENDING * self._usual_agreement[:, None]
        for place, length in enumerate(np.minimum(_LENGTHS, values.shape[1] // 2).tolist()):
            for start in np.linspace(0, values.shape[1] - length, _STRETCHES[place]).astype(int).tolist():
                part = slice(start, start + length)
                for column in np.flatnonzero(self._moves(self.levels[:, part])).tolist():
                    found = self._evidence(column, values[column, part], self.levels[column, part], binned[:, part])
                    shown = found.gain * (found.gain > _ERRORS * found.error), found.odd
                    limits[column, place] = np.maximum(limits[column, place], _MARGIN * np.array(shown))
        return replace(self, limits=limits)


def _cumulative(shares: Array) -> Array:
    summed = np.cumsum(shares[..., :_LEVELS], axis=-1)
    return summed / np.maximum(summed[..., -1:], 1e-12)


def _information(first: Array, second: Array, width: int) -> Array:
    """The pointwise mutual information of two binned columns.

    One is added to each count, seen and expected, so that a bin which the reference lacks gives no evidence.
    """
    seen = np.bincount(first.astype(int) * width + second, minlength=width * width).reshape(width, width)
    return np.log((seen + 1) / (np.outer(seen.sum(axis=1), seen.sum(axis=0)) / len(first) + 1)).astype(np.float32)


def fit_dependence(values: Array, labelled: Array, inputs: int) -> Dependence:
    """`values` has a row for each column."""
    count, size = values.shape
    edges, usual = np.full((count, _LEVELS - 1), np.inf, np.float32), np.tile([0, MOST_LABELS - 1.0], (count, 1))
    for column in np.flatnonzero(~labelled & ~np.isnan(values).all(axis=1)).tolist():
        distinct = np.unique(ordered := np.sort(values[column][~np.isnan(values[column])]))
        kept = (
            distinct
            if len(distinct) <= _LEVELS
            else np.unique(ordered[np.arange(1, _LEVELS + 1) * len(ordered) // _LEVELS - 1])
        )
        # Halfway to the next value, so that rounding moves none across.
        edges[column, : len(kept) - 1] = kept[:-1] / 2 + distinct[np.searchsorted(distinct, kept[:-1]) + 1] / 2
        usual[column] = ordered[[(outer := int(_OUTSIDE * len(ordered))), -1 - outer]] + [-1e-4, 1e-4]
    limits = np.tile([_LEAST_GAIN, _LEAST_ODD], (count, len(_LENGTHS), 1))
    fitted = Dependence(inputs, labelled, edges, usual, np.empty(0), np.empty(0), [], [], limits)
    levels, most = fitted.levels_of(values), int(np.clip(np.sqrt(size / _ROWS_A_CELL), 3, _MOST_BINS))
    bins = np.full((count, BLANK + 1), most, np.uint8)
    bins[:, BLANK] = most + 1
    for column, own in enumerate(levels):
        shares = np.bincount(own, minlength=BLANK + 1)[:_LEVELS] / max(int(np.sum(own < _LEVELS)), 1)
        by_rank = labelled[column] or np.count_nonzero(shares) <= most
        bins[column, :_LEVELS] = np.minimum(
            np.arange(_LEVELS) if by_rank else most * (np.cumsum(shares) - shares / 2), most - 1
        )
    binned, shared = np.take_along_axis(bins, levels, axis=1), np.zeros((count, inputs))
    # Tables from half of the rows are validated on the rest, where chance dependence does not help them.
    half = np.arange(size) // _BLOCK % 2 == 0
    fitting, trying = binned[:, half], binned[:, ~half]
    for first, second in zip(*np.tril_indices(count, -1, inputs), strict=True):
        table = _information(fitting[first], fitting[second], most + 2)
        shared[first, second] = table[trying[first], trying[second]].mean()
    shared[:inputs] += shared[:inputs].T.copy()
    neighbours = [
        [k for k in np.argsort(-own, kind="stable")[:_NEIGHBOURS].tolist() if own[k] > _LEAST_INFORMATION]
        for own in shared
    ]
    tables = [
        np.array([_information(binned[column], binned[k], most + 2) for k in own])
        for column, own in enumerate(neighbours)
    ]
    for own in (own for own in tables if own.size):
        own[:, most], own[:, :, most] = 0, 0
    return replace(fitted, levels=levels, bins=bins, neighbours=neighbours, tables=tables).with_limits(values)
