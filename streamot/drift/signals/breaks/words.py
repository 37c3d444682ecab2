"""The description of a break. It names a cause only if the rows prove it, and gives other figures with a row count."""

from collections.abc import Mapping
from difflib import SequenceMatcher

import numpy as np

from ....kernels.features import MOST_LABELS
from ....kernels.jit import Array
from ....tables.conversions import CONVERSIONS, Conversion, Values
from ....tables.distribution import Distribution
from ....tables.wording import (
    STUCK_ROWS,
    Units,
    change_of_labels,
    change_of_numbers,
    change_of_share,
    column_name,
    segment_name,
)
from . import track_kernel as kernel
from .segments import Change, statistic

#: A column is not called stuck if it repeats its last value in this share of rows anyway.
_OFTEN = 0.3
#: A label counts as renamed if at least _MISSED_ROWS of its expected rows are missing, and it is _LIKELIER nats
#: likelier than any other to be the new label's old name.
_MISSED_ROWS, _LIKELIER = 4, 2.0
#: A new label is a renaming only if it has this share of the rows with new labels.
_MOST_OF_THE_NEW = 0.8
#: A label also counts as renamed if the new name's spelling has this similarity to it.
_SPELT_ALIKE = 0.7
#: A change of unit explains a break if undoing it leaves under this share of the change, or just the noise of the rows.
_EXPLAINS, _NOISE = 0.4, 1.5
#: Without a proof, a factor is stated only if the error of its logarithm is under _ROUGH, and a unit under _EXACT.
_ROUGH, _EXACT = 0.2, 0.04
#: Fewer rows than this are too few to estimate the error of a factor.
_FEWEST_FOR_FACTOR = 12
#: A proven conversion may be this far from the factor that the rows suggest, in logarithms: columns fluctuate.
_FLUCTUATION = 0.9
#: A conversion that only adds an offset, as for temperatures, needs an offset of over _FAR standard deviations. Chance
#: does not move a column that far and by just that amount.
_FAR = 8
#: A move of more than _IMPOSSIBLE standard deviations is taken for a fault, and not a change of behaviour.
_IMPOSSIBLE = 10


def describe_break(change: Change, novel: Mapping[int, str]) -> str:
    """One line about a column."""
    return known_cause(change, novel) or _line(change, _figures(change, novel) + _rows(change))


def is_explained(change: Change, novel: Mapping[int, str]) -> bool:
    """Whether the break is surely a fault. A mere factor may be a fluctuation, and so may a flag that stays."""
    return len(np.unique(change.usual)) > 2 and known_cause(change, novel, or_factor=False) is not None


def is_wrong_unit(change: Change) -> bool:
    """Whether the rows prove a conversion, or are farther from the reference than a real change would be."""
    if change.kind != kernel.NUMBERS or change.is_of_blanks or not len(change.changed):
        return False
    return change.distance > _IMPOSSIBLE or _change_of_unit(change, or_factor=False) is not None


def known_cause(change: Change, novel: Mapping[int, str], or_factor: bool = True) -> str | None:
    """The line, if the column is stuck, has a renamed label, or is in another unit or multiplied by some factor."""
    after, labels = Distribution.of(change.values[change.changed]), _labels(change)
    if change.is_of_blanks or not after.values.size:
        return None
    sticky = change.cause % kernel.STATISTICS != kernel.REPEATS and change.pasts[change.group][kernel.REPEAT] > _OFTEN
    # A run may hold values that are merely alike, and those are not called stuck.
    is_one_value = len(after.atoms) == 1 and len(after.values) >= STUCK_ROWS
    stuck = is_one_value and (change.cause == kernel.STUCK or not sticky)
    value, text = float(after.quantiles(0.5)), None
    if change.kind == kernel.VECTOR:
        text = "the same vector again and again"
    elif change.kind == kernel.NUMBERS:
        text = f"stuck at {_units(change).exact(value)}" if stuck else _change_of_unit(change, or_factor)
    elif not (text := _renamed(labels, Distribution.of(change.earlier), after, novel)) and stuck:
        name = labels[int(value)] if value < len(labels) else novel.get(int(value))
        text = name and f"stuck at {'the new value ' * (value >= MOST_LABELS)}{name[:60]!r}"
    return _line(change, text) if text else None


def _line(change: Change, text: str) -> str:
    name, where = column_name(change.baseline.encoder.labels[change.column]), change.baseline.segment(change.group)
    return f"{name}: {text}, where {segment_name(where)}" if where else f"{name}: {text}"


def _rows(change: Change) -> str:
    return f", in {len(change.changed):,} row{'s' * (len(change.changed) != 1)}"


def _labels(change: Change) -> list[str]:
    return change.baseline.encoder.columns[change.column].labels or []


def _units(change: Change) -> Units:
    encoder, channel = change.baseline.encoder, change.baseline.tracks.channel(change.column)
    return Units(float(encoder.centre[channel]), float(encoder.scale[channel]))


def _figures(change: Change, novel: Mapping[int, str]) -> str:
    values, past, which = change.values[change.changed], change.pasts[change.group], change.cause % kernel.STATISTICS
    before, after, present = Distribution.of(change.earlier), Distribution.of(values), max(past[kernel.PRESENT], 1e-9)
    if change.is_of_blanks or not after.values.size:
        return f"blanks {change_of_share(change.earlier_blanks, after.blanks)}"
    if change.kind == kernel.NUMBERS and (change.cause == kernel.STUCK or len(after.values) < STUCK_ROWS):
        # A few rows have no percentiles to speak of, and a run has only its range.
        ends, median = after.values[[0, -1]], float(before.quantiles(0.5))
        span = " to ".join(dict.fromkeys(_units(change).exact(float(end)) for end in ends))
        return f"its median was {_units(change)([median], np.abs(ends - median).max() / 10)[0]}, and now it is {span}"
    if change.kind == kernel.NUMBERS and which == kernel.REPEATS:
        shares = past[kernel.REPEAT] / present, float(np.mean(np.diff(values, prepend=np.nan) == 0))
        return f"values that repeat the one before {change_of_share(*shares)}"
    if change.kind == kernel.NUMBERS:
        # A flag that has not been raised lately is no constant.
        before = Distribution.of(change.usual) if len(before.atoms) == 1 and not change.group else before
        return change_of_numbers(before, after, _units(change), in_mean=True)
    if which == kernel.SCALE and (unseen := values[values >= MOST_LABELS]).size:
        codes, counts = np.unique(unseen, return_counts=True)
        name = novel.get(int(codes[counts.argmax()]), "")[:60]
        moved = change_of_share(2 * past[kernel.SIZE] / present, len(unseen) / len(after.values))
        return f"labels that the reference lacks, such as {name!r}, {moved}"
    return change_of_labels(_labels(change), before, after, novel)


def _renamed(labels: list[str], before: Distribution, after: Distribution, novel: Mapping[int, str]) -> str | None:
    """A new label that has taken the place of one that is gone."""
    unseen = {code: share for code, share in after.atoms.items() if int(code) in novel and code not in before.atoms}
    gone = {code: share for code, share in before.atoms.items() if code not in after.atoms and code < len(labels)}
    if not unseen or not gone:
        return None
    new, count = max(unseen, key=lambda code: unseen[code]), len(after.values)
    name, share = novel[int(new)], unseen[new]
    if share < _MOST_OF_THE_NEW * sum(unseen.values()):
        return None
    spelt = {code: SequenceMatcher(None, labels[int(code)][:60].lower(), name[:60].lower()).ratio() for code in gone}
    alike = [code for code in gone if spelt[code] >= _SPELT_ALIKE]
    # The log-likelihood of the rows if that label is the one, against a label that is simply new.
    fits = share * count * np.log(share) + (1 - share) * count * np.log(max(1 - share, 1e-9))
    scores = {code: share * count * np.log(was) - fits for code, was in gone.items()}
    best, *others = sorted(gone, key=lambda code: -scores[code])
    plain = scores[best] > max([-_LIKELIER, *(scores[code] for code in others)]) + _LIKELIER
    if plain and count * gone[best] >= _MISSED_ROWS:
        return f"{labels[int(best)][:60]!r} has become {name[:60]!r}"
    if len(alike) == 1 and gone[alike[0]] > share / 4:
        return f"{labels[int(alike[0])][:60]!r} has become {name[:60]!r}"
    return None


def _change_of_unit(change: Change, or_factor: bool) -> str | None:
    places, units = change.changed[~np.isnan(change.values[change.changed])], _units(change)
    encoded, past = change.values[places].astype(float), change.pasts[change.group]
    if len(np.unique(encoded)) < 2 or past[kernel.PRESENT] < 0.01:
        return None
    values, floors = units.centre + units.scale * encoded, kernel.FLOORS[kernel.NUMBERS, : kernel.REPEATS]

    def summaries_undoing(conversion: Conversion) -> Array:
        return change.summaries(places, (conversion.undo(values) - units.centre) / units.scale)

    def misfit(conversion: Conversion) -> float:
        found = statistic(summaries_undoing(conversion).mean(axis=0), past, kernel.NUMBERS)
        return float((found[: kernel.REPEATS] / floors).sum())

    # The factor that gives the values their former size, by bisection of its logarithm.
    low, high = -30.0, 30.0
    while high - low > 1e-3:
        sizes = summaries_undoing(Conversion(np.exp(middle := (low + high) / 2)))[:, kernel.SIZE]
        low, high = (middle, high) if sizes.mean() > past[kernel.SIZE] / past[kernel.PRESENT] else (low, middle)
    # The factor's error: the rows' own noise, or half the record of a window of about this length if that is more.
    window = int(np.searchsorted(kernel.SPANS[1 : kernel.WINDOWS], len(places)))
    record = change.records[change.group, window * kernel.STATISTICS + kernel.SCALE]
    doubt = float(max(3 * sizes.std() / np.sqrt(len(sizes)), record / 2))
    enough = max(_EXPLAINS * misfit(Conversion(1)), _NOISE / np.sqrt(len(places)) / floors[0])
    now, own, known = (
        Values.decoded(each, units.centre, units.scale)
        for each in (encoded, change.earlier, np.append(change.earlier, change.usual))
    )

    # Where many values are near zero or on both sides of it, any shift looks like a factor.
    quartiles = units.centre + units.scale * np.quantile(change.earlier, [0.1, 0.9])
    doubt = doubt if quartiles.prod() > 0 and np.abs(quartiles).min() > 1e-5 * units.scale else np.inf

    doubt = doubt if len(places) >= _FEWEST_FOR_FACTOR else np.inf

    def is_proven(conversion: Conversion) -> bool:
        if conversion.factor == 1:
            return abs(conversion.offset) > _FAR * units.scale and misfit(conversion) < enough / 2
        if conversion.offset:
            plausible = misfit(conversion) < misfit(Conversion(1))
        else:
            plausible = abs(np.log(conversion.factor) - middle) < max(_FLUCTUATION, min(2 * doubt, abs(middle)))
        return bool(plausible) and (now.prove(own, conversion) or now.prove(known, conversion))

    def is_plain(conversion: Conversion) -> bool:
        """A power of ten needs less precision than a named unit, since it claims less."""
        size = abs(np.log(conversion.factor))
        precise = doubt < (_EXACT if conversion.units else min(_ROUGH * size, _FLUCTUATION))
        close = abs(np.log(conversion.factor) - middle) < doubt + _EXACT / 4
        return bool(precise and close and not conversion.offset and misfit(conversion) < enough)

    if certain := [*filter(is_proven, CONVERSIONS)] or [*filter(is_plain, CONVERSIONS)]:
        best = min(certain, key=misfit)
        named = ", as from {} to {}".format(*best.units) if best.units else ""
        if not best.offset:
            return _times(best.factor, 3) + named
        medians = np.array([np.median(best.undo(values)), np.median(values)])
        return "median {} → {}".format(*Units(0, 1)(medians, np.ptp(medians))) + named
    factor = float(np.exp(middle))
    shift = Conversion(1, units.scale * float(np.median(encoded) - np.median(change.earlier)))
    fits = or_factor and misfit(Conversion(factor)) < min(enough, misfit(shift))
    return _times(factor, 2) + _rows(change) if fits and doubt < min(_ROUGH * abs(middle), _ROUGH) else None


def _times(factor: float, digits: int) -> str:
    if factor < 0.1:
        return f"about {float(f'{1 / factor:.{digits}g}'):,.12g} times smaller"
    return f"about {float(f'{factor:.{digits}g}'):,.12g} times as large"
