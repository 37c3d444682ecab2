"""What the monitor reports."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeAlias

from ..storage.schemas import saved

#: Kinds of event. "drift" is also the lesser of the two severities. A signal about the whole stream adds two kinds:
#: its own name, and that name with the ending STREAM_RECOVERED.
DRIFT, RECOVERED, SETTLED_KIND, STREAM_RECOVERED = "drift", "recovered", "settled", "_recovered"
BREAK = "break"
#: An event names no more columns than this.
MOST_COLUMNS = 20
#: The most changes that are listed before the cost, so that a message which is cut short still has it.
BEFORE_COST = 2
#: An alarm shows this many rows. A text among their values is cut to this many characters.
MOST_EXAMPLES, LONGEST_VALUE = 3, 60
#: Other texts of an event that come from cells are cut to this many characters when it is written.
_LONGEST_TEXT = 1000
#: A "row" by its number, and its "values" by column. A run adds its "source", and its "position" there.
Example: TypeAlias = dict[str, Any]


@saved("DriftEvent")
@dataclass(frozen=True)
class DriftEvent:
    """An alarm from a monitor, or the end of one.

    Attributes
    ----------
    kind
        "drift" for an alarm of either severity, and "recovered" when all columns are back to normal. "settled" says
        that a change has become the new normal; it comes from `DriftMonitor.accept`, or under `alerts="breaks"` or
        `settle_after`. A setting that watches the whole stream adds two kinds of its own, which name no columns.
        `DriftMonitor` lists them.
    row
        The row at which the change became clear, counted from 0.
    onset
        The row at which it probably began.
    distance
        The distance from the rows since the onset to the reference, in standard deviations of the reference. For a
        "performance" event it is the loss.
    columns
        The columns that changed, the most changed first.
    changes
        How each of them changed, in words.
    time
        The value of the monitor's time column at `row`, if it has one.
    key
        The key, in an event of a `KeyedMonitor`.
    severity
        "break" for a column that is suddenly unlike its own recent past, and "drift" for one that has moved away from
        the reference.
    where
        The one segment that changed, such as {"carrier": "WN"}, or None.
    still_open
        True in a "settled" event if other columns are still in alarm.
    cost
        With a `prediction`, the share of the model's metric that the change probably costs.
    examples
        A few of the offending rows, as dicts of their "row" and their "values". Under `run` they also have their
        "source", such as a file or a partition, and their "position" in it.

    Examples
    --------
    >>> import numpy as np, streamot
    >>> random = np.random.default_rng(0)
    >>> monitor = streamot.DriftMonitor({"price": random.normal(40, 4, 3000)}, seed=0, alerts="breaks")
    >>> [event] = monitor.update_many({"price": random.normal(60, 4, 500)})
    >>> event.kind, event.severity, event.columns
    ('drift', 'break', ['price'])
    >>> event.to_dict()["event"]
    'drift'
    """

    kind: str
    row: int
    onset: int
    distance: float
    columns: list[Hashable]
    changes: list[str] = field(default_factory=list)
    time: str | float | None = None
    key: str | None = None
    severity: str | None = None
    where: dict[str, str] | None = None
    still_open: bool | None = None
    cost: float | None = None
    examples: list[Example] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An event that an earlier release pickled has no examples."""
        vars(self).update({"examples": []} | state)

    def to_dict(self) -> dict[str, Any]:
        """Return the event as the command writes it: a dict with the `kind` under "event", and no empty fields."""
        fields = {name: value for name, value in asdict(self).items() if value is not None}
        if not self.examples:
            del fields["examples"]
        fields |= {name: _cut(fields[name]) for name in ("time", "key", "where", "changes") if name in fields}
        return {"event": fields.pop("kind"), **fields}


def _cut(value: Any) -> Any:
    if isinstance(value, list):
        return [_cut(each) for each in value]
    if isinstance(value, dict):
        return {name: _cut(each) for name, each in value.items()}
    return f"{value[: _LONGEST_TEXT - 1]}…" if isinstance(value, str) and len(value) > _LONGEST_TEXT else value
