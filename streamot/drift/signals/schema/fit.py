"""How often the reference's own rows have the faults that the schema signal counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.repeats import NO_HASHES, gaps, hashes_of
from ....tables.values import are_blank, match_names, missing_column, plain

#: Kinds of fault. A row was SKIPPED; is UNTIMED; has no time, and a value OUTSIDE the reference's range at any hour;
#: has a column's value under another name (RENAMED); has a BLANK in a column that is left out; has a REPEATED id; or
#: has a value in a column that was blank throughout the reference (FILLED).
SKIPPED, UNTIMED, OUTSIDE, RENAMED, BLANK, REPEATED = "skipped", "untimed", "outside", "renamed", "blank", "repeated"
FILLED = "filled"
#: A kind of fault, and the name of the column that has it.
Check = tuple[str, str | None]

#: A fault is tolerated at up to twice its share in the reference, and always at its share plus this margin.
_TOLERATED, _TOLERATED_REPEATS = 0.03, 0.005
#: The CUSUM threshold, in faulty rows beyond the tolerated share. Independent rows reach it once in a billion tries. A
#: column that vanishes just as another appears needs less evidence.
_LIMIT, _RENAMED_LIMIT = 16, 3
#: Where the reference has bursts of a fault, the limit is this multiple of the largest burst.
_MARGIN = 1.5
#: The share that is assumed for a fault of which nothing is known, as in a fit from an earlier release.
_UNKNOWN_SHARE = 0.25
#: The number of rows for which ids are remembered, at 8 bytes each. It is smaller per key, since keys are many.
HORIZON, HORIZON_OF_KEYS = 100_000, 2000


@saved("UsualFaults")
@dataclass(frozen=True)
class UsualFaults:
    """For each check, the `shares` of the reference's rows that fail it, and the `peaks` of its CUSUM there.

    Ids are remembered for `horizon` rows.
    """

    shares: dict[Check, float] = field(default_factory=dict)
    peaks: dict[Check, float] = field(default_factory=dict)
    horizon: int = HORIZON

    def columns(self, kind: str) -> list[str]:
        return [str(name) for each, name in self.shares if each == kind]

    def share(self, check: Check) -> float:
        whole = self.shares.get((check[0], None), _UNKNOWN_SHARE * (check[0] in (SKIPPED, UNTIMED)))
        return self.shares.get(check, whole)

    def allowance(self, check: Check) -> float:
        return _allowance(check[0], self.share(check))

    def limit(self, check: Check) -> float:
        return _RENAMED_LIMIT if check[0] == RENAMED else max(_LIMIT, _MARGIN * self.peaks.get(check, 0))


def _allowance(kind: str, share: float) -> float:
    return share + max(min(share, (1 - share) / 2), _TOLERATED_REPEATS if kind == REPEATED else _TOLERATED)


def fit_faults(
    sample: pa.Table,
    tables: Iterable[pa.Table],
    left_out: Sequence[str],
    unique: Sequence[str],
    untimed: Array | None,
    skipped: float,
) -> UsualFaults:
    """Fit to a reference's `sample` and all its `tables`.

    `untimed` marks the sample's rows without a time, and `skipped` is the share of rows that could not be read.
    """
    flags: dict[Check, Array] = {} if untimed is None else {(UNTIMED, None): untimed}
    for name in left_out:
        blank = are_blank(plain(sample[name]))
        flags |= {(FILLED, name): ~blank} if blank.all() else {(BLANK, name): blank}
    found = _gaps_of_ids(sample, tables, unique)
    rows = max(map(len, found.values()), default=0)
    # If ids recur by design, a horizon too long for the reference would find more repeats than the reference showed.
    returning = any(np.mean(each > rows // 4) > _TOLERATED_REPEATS / 4 for each in found.values())
    horizon = min(rows // 4, HORIZON) if returning else HORIZON
    flags |= {(REPEATED, name): (each > 0) & (each <= horizon) for name, each in found.items()}
    shares, peaks = {check: float(each.mean()) for check, each in flags.items()}, {}
    for check, each in flags.items():
        sums = np.append(0, np.cumsum(each - _allowance(check[0], shares[check])))
        peaks[check] = float((sums - np.minimum.accumulate(sums)).max())
    return UsualFaults(shares | {(SKIPPED, None): skipped}, peaks, horizon)


def _gaps_of_ids(sample: pa.Table, tables: Iterable[pa.Table], unique: Sequence[str]) -> dict[str, Array]:
    """The rows since each id last occurred, over about the first 4 × HORIZON rows of the reference."""
    for name, place in zip(unique, match_names(unique, sample.column_names), strict=True):
        if place is None:
            raise missing_column(name, sample.column_names)
    hashes = dict.fromkeys(unique, NO_HASHES)
    for table in tables if unique else ():
        for name, place in zip(unique, match_names(unique, table.column_names), strict=True):
            ids = pa.nulls(len(table)) if place is None else plain(table.column(place))
            hashes[name] = np.append(hashes[name], hashes_of(ids))
        if len(hashes[unique[0]]) >= 4 * HORIZON:
            break
    return {name: gaps(NO_HASHES, each) for name, each in hashes.items()}
