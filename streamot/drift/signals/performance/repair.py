"""Which columns are broken, and their values as they should have been.

When other people come, the columns move together, as they do in the reference. When one breaks, the others do not
follow it. So a column is broken if the others agree better with its values once those are transported back to the
reference's, or left out. Agreement is the pointwise mutual information with its closest columns. Where those have
little to say, a column is broken if many of its values are ones that the reference could hardly have given.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....kernels.features import MOST_LABELS
from ....kernels.jit import Array
from ....storage.schemas import saved

#: A value's level is its rank among so many, or else UNKNOWN or BLANK. That is one byte, and all that trees can use.
_LEVELS, UNKNOWN, BLANK = 250, 254, 255
#: Two columns are counted together in at most so many bins each, with about so many rows in a cell.
_MOST_BINS, _ROWS_A_CELL = 32, 16
#: A column is judged by so many others, which must share so many nats with it.
_NEIGHBOURS, _LEAST_INFORMATION = 4, 0.005
#: This share of the reference lies outside the usual range on each side.
_OUTSIDE = 0.001
#: Evidence counts beyond so many standard errors, and so many times the most that the reference's stretches gave.
_ERRORS, _MARGIN = 3, 1.5
#: The least gain in nats a row, and the least share of odd values, that make a column broken.
_LEAST_GAIN, _LEAST_ODD = 0.02, 0.05
#: Odd values are nearly always a default or another unit. Any other repair of them must gain so many nats more.
_FAR_BETTER = 0.1
#: Seasons bend the ties between columns a little. So a gain must also be this share of the column's usual agreement.
_BENDING = 1 / 6
#: A column has moved if its distribution function has by this much, and by so many times the deviation of chance.
_LEAST_MOVE, _MOVE_ERRORS = 0.03, 2
#: Limits are found for stretches of these lengths, from so many of each.
_LENGTHS, _STRETCHES = np.array([8, 64, 512, 4096]), (96, 96, 32, 16)
#: A change is dated to a block of so many rows.
_BLOCK = 32
#: A broken column has broken anew if this share of its values has moved.
_ANOTHER_FAULT = 0.6
#: No more columns are repaired than this, and so many only if this share of their values is odd.
_MOST_BROKEN, _NEARLY_ALL = 4, 0.7


@dataclass(frozen=True)
class Evidence:
    """A column's best `repair`, as levels; the `gain` of agreement by it, with its `error`; and its `odd` share."""

    repair: Array
    gain: float
    error: float
    odd: float


@dataclass(frozen=True)
class Diagnosis:
    """The `levels` of some rows by column, the `repairs` of the broken columns, and the column that `moved` most."""

    levels: Array
    repairs: dict[int, Array]
    moved: int | None

    @property
    def repaired(self) -> Array:
        return np.array([self.repairs.get(column, own) for column, own in enumerate(self.levels)])


@saved("Dependence")
@dataclass(frozen=True)
class Dependence:
    """A reference's `levels`, with a row for each column. The model's own outputs come after its `inputs`.

    `edges` part a number's levels, and it has its `usual` range. `bins` gives each level's bin. For each of a column's
    `neighbours`, `tables` has the pointwise mutual information of their bins. `limits` has the gain and the odd share
    that each column must pass, for each of `_LENGTHS`.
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

    def diagnose(self, values: Array, levels: Array, suspects: Collection[int] = ()) -> Diagnosis:
        """Mend the column that gains most, and look again at the others. In `suspects`, odd values are proof enough."""
        moves, repairs, odd = self._moves(levels), dict[int, Array](), dict[int, float]()
        binned = np.take_along_axis(self.bins, levels, axis=1)
        for columns in (range(self.inputs), range(self.inputs, len(values))):
            while len(repairs) < _MOST_BROKEN:
                tried = (
                    c
                    for c in columns
                    if c not in repairs and (moves[c] or self._agreement(c, binned[c], binned).sum() < 0)
                )
                found = {column: self._evidence(column, values[column], levels[column], binned) for column in tried}
                if not (
                    broken := [
                        column
                        for column, each in found.items()
                        if self._is_broken(column, each) or (column in suspects and each.odd > _LEAST_ODD)
                    ]
                ):
                    break
                worst = max(broken, key=lambda column: found[column].gain + found[column].odd)
                repairs[worst], binned[worst] = found[worst].repair, self.bins[worst, found[worst].repair]
                odd[worst] = found[worst].odd
            # The outputs follow a broken input, and are not to blame.
            if repairs:
                break
        if len(repairs) == _MOST_BROKEN:
            # So many columns seldom break at once. The world has changed, except where nearly all values are odd.
            repairs = {column: repair for column, repair in repairs.items() if odd[column] > _NEARLY_ALL}
        moved = moves[: self.inputs] if moves[: self.inputs].any() else moves
        return Diagnosis(levels, repairs, int(moved.argmax()) if moved.any() else None)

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
        """Leaving out a default; transport, which goes by ranks; its reverse; leaving out odd values; and all."""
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

    def _is_broken(self, column: int, found: Evidence) -> bool:
        gain, odd = (np.interp(np.log(len(found.repair)), np.log(_LENGTHS), each) for each in self.limits[column].T)
        if found.gain > max(gain, _ERRORS * found.error):
            return True
        return bool(found.odd > odd and found.gain > -max(_ERRORS * found.error, _LEAST_GAIN))

    def latest_change(self, values: Array, levels: Array) -> int:
        """The row since which no column has broken or been mended."""
        start, blocks = values.shape[1] % _BLOCK, values.shape[1] // _BLOCK
        width = int(self.bins.max()) + 1
        places = np.take_along_axis(self.bins, levels[:, start:], axis=1) + np.arange(blocks).repeat(_BLOCK) * width
        counts = np.array([np.bincount(own, minlength=blocks * width) for own in places], np.float32)
        counts, first = counts.reshape(len(levels), blocks, width), 0
        while blocks - first > 1:
            for column, split in _splits(counts[:, first:]):
                cut = start + (first + split) * _BLOCK
                parts = slice(start + first * _BLOCK, cut), slice(cut, None)
                before, after = (self._is_to_blame(column, values[:, part], levels[:, part]) for part in parts)
                moved = counts[column, first : first + split].mean(axis=0) - counts[column, first + split :].mean(
                    axis=0
                )
                if before != after or (after and np.abs(moved).sum() / 2 > _ANOTHER_FAULT * _BLOCK):
                    first += split
                    break
            else:
                break
        # The block after the change may hold some rows from before it.
        return first and start + min(first + 1, blocks - 1) * _BLOCK

    def _is_to_blame(self, column: int, values: Array, levels: Array) -> bool:
        alone = self._evidence(column, values[column], levels[column], np.take_along_axis(self.bins, levels, axis=1))
        return self._is_broken(column, alone) and column in self.diagnose(values, levels).repairs

    def with_limits(self, values: Array) -> "Dependence":
        """Real rows come in runs and seasons, so evidence must be beyond what stretches of the reference give."""
        limits, binned = self.limits.copy(), np.take_along_axis(self.bins, self.levels, axis=1)
        for column, own in enumerate(binned):
            limits[column, :, 0] += _BENDING * self._agreement(column, own, binned).mean()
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


def _splits(counts: Array) -> list[tuple[int, int]]:
    """The few columns whose bins changed most plainly between two blocks, by Pearson's χ², each with that place."""
    summed, blocks = np.cumsum(counts, axis=1), counts.shape[1]
    parts, totals = (np.arange(1, blocks, dtype=np.float32) / blocks), summed[:, -1:]
    squares = (np.square(summed[:, :-1] - parts[:, None] * totals) / (totals + 1)).sum(axis=2) / (parts * (1 - parts))
    beyond = squares.max(axis=1) - _ERRORS * (np.count_nonzero(totals[:, 0], axis=1) + _ERRORS**2)
    best = np.argsort(-beyond, kind="stable")[:_MOST_BROKEN].tolist()
    return [(column, 1 + int(squares[column].argmax())) for column in best if beyond[column] > 0]


def _information(first: Array, second: Array, width: int) -> Array:
    """One row is added to each count, seen and expected, so that a bin which the reference lacks says nothing."""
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
    # Tables from half of the rows are tried on the rest, where chance dependence does not help them.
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
