"""The manual's table of incidents, on findings that no signal made."""

import pytest

from streamot.drift.incidents import Incidents
from streamot.drift.settings import Policy
from streamot.drift.signals.base import BACK, OFF, SETTLED, WORSE, Finding

DRIFTS, BREAKS = ("shift", OFF, "drift"), ("breaks", OFF, "break")
RETURNS, MENDS = ("shift", BACK, "drift"), ("breaks", BACK, "break")
WORSENS, SETTLES = ("breaks", WORSE, "break"), ("breaks", SETTLED, "break")


def events_for(steps, policy):
    """The kind and severity of each event. Findings come 10,000 rows apart, and all are about one column."""
    incidents, events = Incidents(), []
    for place, (signal, state, severity) in enumerate(steps):
        row = 10_000 * place + 3
        events.append(incidents.step(row, [Finding(signal, state, row, row, 0, severity)], policy, ["a"], float))
        while incidents.due is not None:
            events.append(incidents.step(incidents.due, [], policy, ["a"], float))
    return [event.severity if event.kind == "drift" else event.kind for event in events if event], incidents.alarming


@pytest.mark.parametrize(
    ("steps", "wanted", "alarming"),
    [
        ([DRIFTS, DRIFTS], ["drift"], True),
        ([DRIFTS, BREAKS], ["drift", "break"], True),
        ([BREAKS, DRIFTS], ["break"], True),
        ([BREAKS, WORSENS], ["break", "break"], True),
        ([DRIFTS, RETURNS, DRIFTS], ["drift", "recovered", "drift"], True),
        ([BREAKS, DRIFTS, MENDS], ["break"], True),
        ([BREAKS, DRIFTS, MENDS, RETURNS], ["break", "recovered"], False),
        ([BREAKS, DRIFTS, SETTLES, MENDS, RETURNS], ["break", "settled", "recovered"], False),
    ],
)
def test_what_is_an_event(steps, wanted, alarming):
    assert events_for(steps, Policy(settle_rows=1)) == (wanted, alarming)


def test_a_break_settles_in_silence_unless_the_user_asked_for_more():
    assert events_for([BREAKS, SETTLES, BREAKS, MENDS], Policy()) == (["break", "break", "recovered"], False)


def test_a_column_that_is_off_again_during_its_hold_raises_nothing():
    incidents = Incidents()
    rows = {3: OFF, 8003: BACK, 8503: OFF}
    events = [
        incidents.step(row, [Finding("shift", state, row, row, 0, "drift")], Policy(), ["a"], float)
        for row, state in rows.items()
    ]
    assert [event and event.kind for event in events] == ["drift", None, None] and incidents.due is None
