"""How the values of one column changed, in words and in its own units."""

from collections.abc import Hashable, Mapping

import numpy as np
from scipy import special

from ..kernels.features import MOST_LABELS
from ..kernels.jit import Array
from .distribution import Distribution
from .encoding import LIMIT

_PERCENTILES = np.array([5, 10, 25, 50, 75, 90, 95])
#: A single value explains a change if it holds the share `_COMMON` of the rows, before or after, and its share moved by
#: at least `_MOST_OF_THE_GAP` of the Kolmogorov-Smirnov distance.
_COMMON, _MOST_OF_THE_GAP = 0.1, 0.7
#: The median is reported if it moved, in normal scores, by at least this share of the percentile that moved most.
_MEDIAN_SERVES = 0.45
#: The distances from the middle of the reference's range, in widths of that range, beyond which a value is outside it,
#: and far outside it.
_JUST_OUT, _FAR_OUT = 0.55, 1.5
#: The most topics that are listed as gained, and as lost.
_TOPICS_LISTED = 3
#: The fewest values that must all be equal for a column to be called stuck.
STUCK_ROWS = 8


def column_name(label: Hashable) -> str:
    return label if isinstance(label, str) else f"column {label}"


def segment_name(where: Mapping[str, str]) -> str:
    return " and ".join(f"{column} is {label[:60]!r}" for column, label in where.items())


def percent(share: float) -> str:
    if 0 < min(share, 1 - share) < 0.01 and min(share, 1 - share) > 1e-5:
        decimals = 1 - int(np.floor(np.log10(100 * min(share, 1 - share))))
        return f"{round(100 * share, decimals):.{decimals}f}".rstrip("0").rstrip(".") + "%"
    return f"{share:.0%}"


def change_of_share(before: float, after: float) -> str:
    """Two shares, with a decimal if whole percentages would hide the change."""
    close = abs(before - after) < 0.02 and min(before, after) >= 0.005 and 0.01 <= max(before, after) <= 0.99
    return f"{before:.1%} → {after:.1%}" if close else f"{percent(before)} → {percent(after)}"


class Units:
    """Writes encoded values in a column's own units."""

    def __init__(self, centre: float, scale: float) -> None:
        self.centre, self.scale = centre, scale

    def __call__(self, values: Array | list[float], change: float) -> list[str]:
        return figures(self._decoded(values), self.scale * change)

    def exact(self, value: float) -> str:
        """With all the digits that encoding kept."""
        error = 1e-6 * abs(self.scale * value)
        return figures(self._decoded([value]), 100 * error)[0] if error else f"{self.centre:.12g}"

    def _decoded(self, values: Array | list[float]) -> Array:
        # Encoding cuts an infinity down to the limit.
        encoded = np.asarray(values, float)
        return np.where(np.abs(encoded) < LIMIT, self.centre + self.scale * encoded, np.copysign(np.inf, encoded))


def label_shares(labels: list[str], codes: Distribution, novel: Mapping[int, str]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for code, share in codes.atoms.items():
        if share > 1e-9:
            name = labels[int(code)] if code < len(labels) else novel.get(int(code), "(other new values)")
            shares[name] = shares.get(name, 0) + share
    return shares


def change_of_topics(names: list[str], before: Array, after: Array) -> str:
    """Describe the topics that gained and lost the most mass, given their shares before and after."""
    moves, parts = np.sqrt(after) - np.sqrt(before), []
    for word, own in (("gained", moves), ("lost", -moves)):
        places = [
            place for place in np.argsort(-own, kind="stable")[:_TOPICS_LISTED].tolist() if own[place] >= own.max() / 2
        ]
        told = (f"{names[place]!r} {change_of_share(before[place], after[place])}" for place in places)
        parts.append(f"{word}: {', '.join(told)}")
    return "; ".join(parts)


def change_of_labels(labels: list[str], before: Distribution, after: Distribution, novel: Mapping[int, str]) -> str:
    # Labels that `before` does not list are pooled in it with others, and so have no share of their own to give.
    listed = [code for code in before.atoms if code < min(len(labels), MOST_LABELS)]
    pooled = {code: share for code, share in after.atoms.items() if code < len(labels) and code not in before.atoms}
    old, new = (sum(share for code, share in each.atoms.items() if code >= len(labels)) for each in (before, after))

    def surprise(was: float, now: float) -> float:
        return abs(np.sqrt(now) - np.sqrt(was))

    most = max(listed, key=lambda code: surprise(before.atoms[code], after.atoms.get(code, 0)))
    was, now = before.atoms[most], after.atoms.get(most, 0)
    if new > old and surprise(old, new) >= 0.7 * surprise(was, now):
        unseen = {novel[int(code)]: share for code, share in after.atoms.items() if int(code) in novel}
        if not unseen:
            return f"new values {change_of_share(old, new)}"
        name = max(unseen, key=lambda name: unseen[name])
        if unseen[name] < new / 2:
            return f"{len(unseen)} new values such as {name[:60]!r}, {percent(new)}"
        return f"new value {name[:60]!r}, {percent(unseen[name])}"
    if pooled and np.sqrt(pooled[rare := max(pooled, key=lambda code: pooled[code])]) > surprise(was, now):
        return f"the rare value {labels[int(rare)][:60]!r} is now {percent(pooled[rare])}"
    return f"{labels[int(most)][:60]!r} {change_of_share(was, now)}"


def change_of_numbers(
    before: Distribution, after: Distribution, units: Units, in_mean: bool = False, in_tail: bool = False
) -> str:
    """Describe the simplest statistic that moved. `in_mean` and `in_tail` say where the change was detected."""
    return _few_values(before, after, units) or _numbers(before, after, units, in_mean, in_tail)


def _few_values(before: Distribution, after: Distribution, units: Units) -> str | None:
    """The words for a constant, a flag, or a change in the share of one value."""
    low, high = before.values[[0, -1]]
    if low == high:
        if not (changed := after.values[after.values != low]).size:
            return f"constant at {units.exact(low)}"
        first, last = units(changed[[0, -1]], np.abs(changed - low).max())
        span, share = first if first == last else f"{first} to {last}", after.weights[after.values != low].sum()
        return f"was constant at {units.centre + units.scale * low:.7g}, now {span} in {percent(share)} of rows"
    if (
        len(before.atoms) == 2
        and (np.minimum(abs(after.values - low), abs(after.values - high)) < 1e-4 * (high - low)).all()
    ):
        return (
            f"share of {units.exact(high)} {change_of_share(before.atoms[high], after.share_above((low + high) / 2))}"
        )
    moves = {value: after.atoms.get(value, 0) - before.atoms.get(value, 0) for value in before.atoms | after.atoms}
    value = max(moves, key=lambda value: abs(moves[value]))
    was, now = before.atoms.get(value, 0), after.atoms.get(value, 0)
    if len(after.atoms) == 1 and len(after.values) >= STUCK_ROWS and was < 0.5:
        return f"stuck at {units.exact(value)}"
    # With few rows, even a single row is a large share, so the value must also repeat.
    repeated = was >= _COMMON or (now >= _COMMON and np.count_nonzero(after.values == value) > 2)
    gap = np.abs(before.share_up_to(everywhere := np.array(list(moves))) - after.share_up_to(everywhere)).max()
    if not repeated or abs(now - was) < _MOST_OF_THE_GAP * gap or now == was:
        return None
    name = units.exact(value)
    return f"share of {'zeros (exactly 0)' if name == '0' else f'exactly {name}'} {change_of_share(was, now)}"


def _numbers(before: Distribution, after: Distribution, units: Units, in_mean: bool, in_tail: bool) -> str:
    """Read the change off the 1-D transport map, which pairs equal quantiles."""
    levels, (low, high) = _PERCENTILES / 100, before.values[[0, -1]]
    old, new = before.quantiles(levels), after.quantiles(levels)
    # Compare in normal scores of the ranks, so that a long tail does not dominate.
    ranks = special.ndtri(before.share_up_to(np.array([old, new])).clip(0.002, 0.998))
    moves, spans = np.abs(ranks[1] - ranks[0]), np.array([old[-2] - old[1], new[-2] - new[1]])
    shifted = in_mean or (ranks[1, 2] > ranks[0, 2]) == (ranks[1, 4] > ranks[0, 4])
    out = np.abs(after.values - (low + high) / 2) / (high - low)
    strays = after.values[out > _FAR_OUT]
    # A few rows with one far value (a code for "unknown") can raise an alarm before the other rows show no shift.
    only_strays = 1 < len(strays) < len(out) / 2 and not np.ptp(strays)
    if shifted and not only_strays and moves[3] >= _MEDIAN_SERVES * moves[1:-1].max() > 0:
        return "median {} → {}".format(*units([old[3], new[3]], abs(new[3] - old[3])))
    if (only_strays or in_tail) and (outside := after.weights[out > _JUST_OUT].sum()):
        text = "{} of values outside the usual {} to {}".format(
            percent(outside), *units([low, high], (high - low) / 10)
        )
        return text + f", such as {units([after.values[out.argmax()]], (high - low) / 10)[0]}" * bool(strays.size)
    if (
        max(spans) > 1.2 * min(spans)
        and moves[1]
        and moves[-2]
        and (ranks[1, 1] > ranks[0, 1]) != (ranks[1, -2] > ranks[0, -2])
    ):
        edges = units([old[1], old[-2], new[1], new[-2]], np.ptp(spans))
        return f"{'wider' if spans[1] > spans[0] else 'narrower'}, middle 80% " + "{} to {} → {} to {}".format(*edges)
    if not moves.any():
        cut = before.values[np.abs(before.share_up_to(before.values) - after.share_up_to(before.values)).argmax()]
        was, now = (each.share_above(cut) for each in (before, after))
        return (
            f"share above {units.exact(cut)} {change_of_share(was, now)}"
            if abs(was - now) > 1e-9
            else "the order of its values changed"
        )
    most = int((moves * np.sqrt(levels * (1 - levels))).argmax())
    name = "median" if _PERCENTILES[most] == 50 else f"{_PERCENTILES[most]}th percentile"
    return name + " {} → {}".format(*units([old[most], new[most]], abs(new[most] - old[most])))


def figures(values: Array, change: float) -> list[str]:
    """Numbers with enough digits to show a change of this size."""
    decimals = 1 - int(np.floor(np.log10(change))) if change > 0 else 6
    return [f"{round(float(value), max(decimals, 0) if abs(value) < 1e9 else decimals) + 0.0:.12g}" for value in values]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
