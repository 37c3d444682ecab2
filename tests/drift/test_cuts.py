"""The same rows give the same events, however they are cut into batches and wherever a save and a load fall."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from faults import STREAMS, real_stream, with_faults
from helpers import drifts

import streamot
from streamot import DriftMonitor, KeyedMonitor
from streamot.drift.signals.base import Feed
from streamot.kernels.features import STRIDE
from streamot.pipeline.tasks import Monitoring, MonitoringKeys

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
ROWS = 6000


@pytest.fixture(autouse=True)
def limit_on_steps(monkeypatch):
    """Each of three signals may ask a feed for rows once a tick, and once more. A loop that stands still asks more."""
    until, steps = Feed.until, {}

    def counted(feed, row, stops):
        count = steps.setdefault(id(feed), [feed, 0])
        count[1] += 1
        assert count[1] <= 3 * (len(feed.rows) // STRIDE + 1), f"no progress at row {row}"
        return until(feed, row, stops)

    monkeypatch.setattr(Feed, "until", counted)


def with_bad_rows(random, rows, column):
    """A stretch in which a third of one column's numbers are no numbers, and a few such rows elsewhere."""
    start = random.integers(len(rows) // 2)
    share = np.where((rows.index >= start) & (rows.index < start + 600), 0.3, 0.002)
    texts = rows[column].astype(str).where(rows[column].notna(), "")
    return rows.assign(**{column: texts.where(random.random(len(rows)) > share, "broken")})


def events_of(monitor, deliveries, random=None):
    """Each delivery is rows or labels. With `random`, it comes in pieces, between which the monitor may be reloaded."""
    events = []
    for is_labels, rows in deliveries:
        table, start = pa.Table.from_pandas(rows, preserve_index=False), 0
        while start < len(table):
            size = int(1500 ** random.random()) if random else len(table)
            piece, start = table[start : start + size], start + size
            if is_labels:
                events += [event.to_dict() for event in monitor.add_labels(piece)]
            else:
                task = (MonitoringKeys if isinstance(monitor, KeyedMonitor) else Monitoring)(monitor, None)
                task.strict = False
                events += task.feed(0, piece)
            if random and random.random() < 0.1:
                monitor = streamot.from_bytes(streamot.to_bytes(monitor))
    # Keys count their own rows, so only the order within each is told by the events.
    return sorted(events, key=lambda event: str(event.get("key"))), monitor


def check_cuts(fitted, deliveries, random):
    (whole, first), (cut, second) = (events_of(fitted.clone(), deliveries, each) for each in (None, random))
    assert cut == whole
    if isinstance(fitted, KeyedMonitor):
        first, second = ({key: each.n for key, each in monitor.monitors.items()} for monitor in (first, second))
        assert first == second
    return whole


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMS)
def test_real_streams_with_faults_and_bad_rows(data, name):
    reference, stream = real_stream(data, name, ROWS)
    fitted, count = DriftMonitor(reference, seed=0, time_column="ts", watch_volume=True), 0
    for seed, settings in enumerate([{}, {"alerts": "breaks"}, {"settle_after": 500}]):
        random = np.random.default_rng(seed)
        for setting, value in settings.items():
            setattr(fitted, setting, value)
        rows = with_bad_rows(random, with_faults(random, stream, 5), stream.select_dtypes("number").columns[-1])
        count += len(check_cuts(fitted, [(False, rows)], random))
    assert count >= 6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_keys_that_expire_and_compete_for_room(data, seed):
    random, (reference, stream) = np.random.default_rng(seed), real_stream(data, "flights", ROWS)
    columns = ["distance", "air_time", "dep_delay"]
    fitted = KeyedMonitor("dest", reference[columns], seed=0, time_column="ts", max_keys=50, expire_after="5h")
    rows = with_faults(random, stream[["ts", "dest", *columns]], 3, spared=("ts", "dest"))
    events = check_cuts(fitted, [(False, with_bad_rows(random, rows, "distance"))], random)
    assert any("limit of 50 keys" in str(event["changes"]) for event in events)


@pytest.mark.parametrize("seed", range(3))
def test_bad_rows_that_begin_as_the_warm_up_ends(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": random.normal(size=1500).astype(str), "b": random.normal(size=1500)})
    rows.loc[(rows.index >= 505) & (rows.index < 900) & (random.random(1500) < 0.5), "a"] = "broken"
    events = check_cuts(DriftMonitor(warm_up=500, seed=0), [(False, rows)], random)
    assert [event["event"] for event in events] == ["drift", "recovered"]


def scored(random, count, start, flipped=False):
    x = random.normal(size=count)
    score = 1 / (1 + np.exp(-3 * x))
    label = (random.random(count) < score) ^ flipped
    return pd.DataFrame({"x": x, "score": score, "label": 1 * label, "id": start + np.arange(count)})


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, "shop"])
def test_late_labels(random, key):
    settings = {"prediction": "score", "target": "label", "row_id": "id", "max_loss": 0.05, "seed": 0}
    reference = scored(random, 3000, 0)
    fitted = KeyedMonitor(key, reference, **settings) if key else DriftMonitor(reference, **settings)
    rows = pd.concat([scored(random, 300, 0, flipped=True), scored(random, 4700, 300)], ignore_index=True)
    rows = rows.assign(shop=random.choice(["a", "b"], len(rows))) if key else rows
    labels = rows.drop(columns=["x", "score"])
    events = check_cuts(fitted, [(False, rows.drop(columns="label")), (True, labels)], random)
    assert {event["event"] for event in events} == {"performance", "performance_recovered"}


def test_a_label_revives_no_key_and_waits_for_its_row(random):
    settings = {"prediction": "score", "target": "label", "row_id": "id", "seed": 0}
    monitor, rows = KeyedMonitor("shop", scored(random, 3000, 0), **settings), scored(random, 200, 0)
    monitor.add_labels(rows.assign(shop="a"))
    assert not monitor.monitors
    for shop in "ba":
        monitor.update_many(rows.drop(columns="label").assign(shop=shop))
    assert {key: each.performance.labelled for key, each in monitor.monitors.items()} == {"a": 200, "b": 0}


@pytest.mark.slow
def test_a_column_of_hours_that_sticks_is_named_and_stops_no_loop(data):
    parts = (
        each.assign(hour=each.ts.dt.hour, weekday=each.ts.dt.weekday) for each in real_stream(data, "motorway", 9000)
    )
    monitor = DriftMonitor(next(parts), time_column="ts", alerts="breaks", seed=0)
    [alarm] = (e for e in drifts(monitor.update_many(next(parts).assign(hour=0))) if "hour" in e.columns)
    assert alarm.row < 200 and not alarm.where
