"""Messages for the user about a reference: its weaknesses, and the cycles found in it."""

import numpy as np
import pyarrow as pa

from ...kernels.clock import WEEK
from ...kernels.features import MOST_LABELS
from ...kernels.jit import Array
from ...tables.columns import CODE, COUNTER, TIMES, leaving_notices, listing
from ...tables.encoding import Encoder
from ...tables.summaries import SCRIPT, TextSettings
from ...tables.time_column import Reading, TimeColumn
from ...tables.values import plain
from ..signals.shift.fit import features as kind
from ..signals.shift.fit.features import FeatureMap
from .cycles import DAY, FEWEST_DAYS, Cycles
from .history import History

AS_TIME_COLUMN = "as --time-column (time_column= in Python), and daily and weekly cycles will be expected"
_ADVISED_ROWS = 500
_DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
#: A cycle is worth a mention if it explains this share of the variance of one of a column's features.
_NOTABLE_CYCLE = 0.002


def about_left_out(left_out: dict[str, list[str]], table: pa.Table, time: TimeColumn | None) -> list[str]:
    notices = leaving_notices(left_out)
    for name in [*left_out.get(TIMES, []), *left_out.get(COUNTER, [])] if time is None else []:
        column = plain(table[name][:: len(table) // 100 + 1])
        wall = TimeColumn(name).reading(column).wall
        # Seconds from 2001 to 2096: a large id is seldom in that range.
        timed = wall and (name in left_out.get(TIMES, []) or not wall.spelling)
        if wall and timed and 1e9 < np.median(np.nan_to_num(wall.read(column))) < 4e9:
            return [*notices, f"{name!r} looks like the rows' time: give it {AS_TIME_COLUMN}"]
    return notices


def about_labels(encoder: Encoder, rows: int) -> list[str]:
    unique = [
        column.name
        for column in encoder.columns
        if len(column.labels or ()) > min(rows / 2, MOST_LABELS - 1) and column.kind == CODE
    ]
    if not unique:
        return []
    return [
        f"{listing(unique)} hardly ever repeats a value, and as labels such values show little change. "
        "If they are measurements, do not declare them as categories"
    ]


def about_scripts(encoder: Encoder, rows: Array, text: TextSettings) -> list[str]:
    texts = [each for each in encoder.summaries if not each.channels and text.model is None]
    scripts = {each.source: rows[:, np.searchsorted(encoder.owners, each.first + SCRIPT)] for each in texts}
    if not (foreign := [name for name, own in scripts.items() if np.sum(own > 0) > np.sum(own == 0)]):
        return []
    return [
        f"{listing(foreign)} is mostly not in Latin letters, and the default text model knows only English, so its "
        "topics will be rough: give a multilingual one as --text-model (text_model= in Python)"
    ]


def about_steadiness(rows: Array, encoder: Encoder, feature_map: FeatureMap, residuals: Array) -> list[str]:
    n, notices = len(rows), []
    if n < _ADVISED_ROWS:
        notices.append(
            f"the reference is too short: with {n} rows, small changes will be missed and the false-alarm "
            f"rate is rough. Give it at least {_ADVISED_ROWS} rows, and a few thousand if you can"
        )
    levels = residuals[:, feature_map.legend[0] == kind.LEVEL].clip(-4, 4)
    stepped = (_has_step(levels) | _has_step(np.abs(levels))) & ~feature_map.wanders
    if stepped.any():
        notices.append(
            f"the reference is itself drifting in {_names(encoder, stepped)}: its start and its end differ, so such "
            "changes will count as normal. Use a stretch in which the data was steady, or ignore these columns"
        )
    if feature_map.wanders.any():
        notices.append(
            f"the reference is too short for {_names(encoder, feature_map.wanders)}, which change slowly or are "
            "drifting in it: it cannot show their usual range, so only sudden changes and blanks in them raise "
            "an alarm. For more, use a reference that covers their ups and downs several times"
        )
    return notices


def about_history(history: History, time: TimeColumn | None, reading: Reading | None, clocked: bool) -> list[str]:
    notices = [f"left out {history.skipped:,} bad rows of the reference"] if history.skipped else []
    if time is None:
        return notices
    if reading and reading.doubtful:
        notices.append(reading.words)
    if not history.mostly_timed:
        cause = (
            f"most rows of the reference have no time that can be read in {time}"
            if reading
            else f"the reference has no column {time}"
        )
    elif history.days < FEWEST_DAYS:
        cause = f"the reference covers only {24 * history.days:.3g} hours, and a daily cycle takes two days to learn"
    elif not clocked:
        cause = "the rows are too wide"
    else:
        return [*notices, *_never_shown(history)]
    return [*notices, f"no cycles are expected, since {cause}: hours and days missing from it may raise alarms"]


def _never_shown(history: History) -> list[str]:
    seen = np.bincount(np.array(list(history.slots)) % WEEK, minlength=WEEK).reshape(7, 24, DAY // 24).sum(axis=2)
    unseen = [f"a {name}" for name, hours in zip(_DAYS, seen, strict=True) if not hours.any()]
    # With under a row an hour, most hours are empty by chance or by design. Dates alone all fall at midnight.
    if history.rows >= 24 * history.days and seen[:, 1:].any():
        edges = np.flatnonzero(np.diff([True, *(seen.sum(axis=0) > 0), True])).reshape(-1, 2)
        unseen += [f"the hours from {start:02}:00 to {end:02}:00" for start, end in edges]
    if not unseen:
        return []
    return [f"the reference does not cover {', '.join(unseen)}: rows at such times may raise alarms"]


def about_cycles(
    levels: Cycles, others: Cycles, residuals: Array, encoder: Encoder, feature_map: FeatureMap
) -> list[str]:
    """Describe the cycles in the channels' `levels`, and the `others` that remain in the features."""
    kinds, first, _ = feature_map.legend
    telling = np.isin(kinds, [kind.SPREAD, kind.BLANK]) | ((kinds == kind.SHARE) & encoder.categorical[first])
    notable = (levels.gains > _NOTABLE_CYCLE) & np.isnan(feature_map.offsets[-1, : feature_map.count])
    for channels, gains in zip(notable, others.gains, strict=True):
        channels[first[telling & (gains > _NOTABLE_CYCLE * (residuals.var(axis=0) + 1e-6))]] = True
    cycles = zip(("daily", "weekly", "monthly"), notable, strict=True)
    found = [f"a {name} cycle in {_names(encoder, channels)}" for name, channels in cycles if channels.any()]
    return [f"expecting {' and '.join(found)}" if found else "found no daily or weekly cycle in the reference"]


def _names(encoder: Encoder, channels: Array) -> str:
    labels = [encoder.labels[owner] for owner in np.unique(encoder.owners[channels])]
    return f"column{'s' * (len(labels) > 1)} " * isinstance(labels[0], int) + listing(labels)


def _has_step(values: Array) -> Array:
    """Whether each column has a step: a split whose two sides differ by more than its slow wandering explains."""
    # The autocorrelation of neighbouring blocks is capped at 0.25. The threshold is a t² of 30, plus an allowance for
    # the number of columns. Steps under a fifth of a standard deviation are ignored.
    count = 16 if len(values) < 1000 else 32
    blocks = values[: len(values) // count * count].reshape(count, len(values) // count, -1).mean(axis=1, dtype=float)
    found = np.zeros(values.shape[1], bool)
    for split in range(count // 8, count - count // 8 + 1):
        before, after = blocks[:split], blocks[split:]
        gap = after.mean(axis=0) - before.mean(axis=0)
        rest = np.vstack([before - before.mean(axis=0), after - after.mean(axis=0)])
        variance = np.square(rest).sum(axis=0) / (count - 2) + 1e-12
        carry = np.clip((rest[1:] * rest[:-1]).sum(axis=0) / (variance * count) + 2 / count, 0, 0.25)
        score = gap**2 * split * (count - split) / count / variance * (1 - carry) / (1 + carry)
        found |= (score > 30 + 4 * np.log(values.shape[1])) & (np.abs(gap) > 0.2 * values.std(axis=0))
    return found
