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
#: The cost comes after at most so many changes, so that a message which is cut short still has it.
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
    """Something is wrong with the stream (`kind` "drift"), or all that was wrong is over ("recovered").

    The `severity` is "break" for a column that is suddenly unlike its own recent past, and "drift" for one that
    has left the reference. `where` is None, or the one segment that changed, such as {"carrier": "WN"}.
    With `alerts="breaks"` or `settle_after`, the kind "settled" says that a change has become the new normal.
    `accept` gives one too. It has `still_open` set if other columns are off, so that the incident goes on.

    `row` is where that became clear and `onset` where it probably began, both counted from 0.
    `distance` is from the rows since the onset to the reference, in its standard deviations.
    `columns` are those responsible, most responsible first, and `changes` says how each moved.
    `time` is the time column's value at `row`, if the monitor has one, and `key` comes from a `KeyedMonitor`.

    `examples` are a few of the rows that an alarm is about, as dicts of their "row" and their "values". Under
    `streamot.run` they also have their "source", such as a file or a partition, and their "position" in it.

    A setting that watches the whole stream adds two kinds, which name no columns. `DriftMonitor` lists them.

    With `prediction`, one of an alarm's `changes` says what it probably costs the model, and `cost` is that as a share
    of the metric's usual value. `max_loss` adds the kinds "performance" and "performance_recovered", whose `distance`
    is the loss.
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
        """The event as the command writes it."""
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
