"""Whatever stops a column from being judged is an incident; repeated ids; faults in a reference; and keys."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamot
from streamot import DriftMonitor, InputError, KeyedMonitor, StreamotWarning
from streamot.connectors.keyed_step import KeyedStep
from streamot.tables.repeats import NO_HASHES, gaps, hashes_of


def orders(count, start=0, seed=0):
    random, numbers = np.random.default_rng([seed, start]), start + np.arange(count)
    times = pd.Timestamp("2026-01-05") + pd.to_timedelta(5 * numbers, "min")
    return pd.DataFrame(
        {
            "ts": times.strftime("%Y-%m-%d %H:%M"),
            "order_id": [f"A{number:07}" for number in numbers],
            "load": 50 + 10 * np.sin(2 * np.pi * times.hour / 24) + random.normal(size=count),
            "x": random.normal(size=count),
            "kind": random.choice(["a", "b"], count),
        }
    )


@pytest.fixture(scope="module")
def fitted():
    return DriftMonitor(orders(4000), 10**7, 0, time_column="ts", unique=["order_id"])


def between(rows, start, end):
    return (rows.index >= start) & (rows.index < end)


def records(rows):
    return [{name: value for name, value in row.items() if not pd.isna(value)} for row in rows.to_dict("records")]


def run(monitor, source, **options):
    events = []
    streamot.run(source, monitor, events.append, on_error="skip", **options)
    return events


def skipped(rows, start=500, end=1500):
    return rows.assign(x=rows.x.astype(str).mask(between(rows, start, end) & (rows.index % 10 > 0), "oops"))


FAULTS = {
    "blank times": (lambda r: r.assign(ts=r.ts.mask(between(r, 500, 1500))), "ts", "have no time.*it is blank"),
    "other times": (lambda r: r.assign(ts=r.ts.mask(between(r, 500, 1500), "5 Jan, 9.30")), "ts", "such as '5 Jan"),
    "blank ids": (lambda r: r.assign(order_id=r.order_id.mask(between(r, 500, 1500), "")), "order_id", "are blank"),
    "repeats": (
        lambda r: r.assign(order_id=r.order_id.mask(between(r, 500, 1500) & (r.index % 10 == 0), r.order_id.shift(77))),
        "order_id",
        "repeat an earlier id",
    ),
    "skips": (skipped, "x", "were skipped.*wanted a number, got 'oops'"),
    "case": (
        lambda r: r.assign(x=r.x.mask(on := between(r, 500, 1500)), X=r.x.where(on)),
        "x",
        "x is gone, and X is new",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_fault_is_one_incident_that_ends_however_the_rows_are_cut(fitted, fault, tmp_path):
    spoil, column, words = FAULTS[fault]
    rows = spoil(orders(3500, 4000))
    alarm, end = events = run(monitor := fitted.clone(), rows)
    assert (alarm["event"], alarm["severity"], alarm["columns"]) == ("drift", "break", [column])
    assert pd.Series(alarm["changes"]).str.contains(words).all() and 500 <= alarm["row"] < 720
    assert end["event"] == "recovered" and not monitor.in_drift
    assert run(fitted.clone(), (rows[start : start + 37] for start in range(0, len(rows), 37))) == events
    resumed, parts = fitted.clone(), []
    for start in range(0, len(rows), 510):
        parts += run(resumed := streamot.from_bytes(streamot.to_bytes(resumed)), rows[start : start + 510])
    assert parts == events
    streamot.write_report(monitor, tmp_path / "page")
    assert alarm["changes"][0].split("(")[0] in (tmp_path / "page").read_text()


@pytest.mark.parametrize("fault", ["blank times", "blank ids", "case"])
@pytest.mark.slow
def test_single_rows_give_the_same_events(fault):
    monitor, rows = DriftMonitor(orders(4000), 10**7, 0, time_column="ts"), FAULTS[fault][0](orders(2000, 4000))
    wanted = monitor.clone().update_many(rows)
    assert list(filter(None, map(monitor.update, records(rows)))) == wanted != []


def test_a_column_with_a_cycle_is_judged_without_times(fitted):
    rows = orders(1000, 4000).assign(ts=None)
    rows.loc[500:, "load"] *= 100
    times, load = fitted.clone().update_many(rows)
    assert times.columns == ["ts"] and load.columns == ["load"] and 500 < load.row < 530
    assert "outside the reference's range at any hour" in load.changes[0]


def test_a_column_that_takes_another_name_and_a_new_one(fitted):
    rows, monitor = orders(1000, 4000), fitted.clone()
    rows = rows.assign(x=rows.x.where(rows.index < 500), y=rows.x.where(rows.index >= 500))
    with pytest.warns(StreamotWarning, match="not monitoring 'y': new in the stream"):
        assert any("x is gone, and y is new" in event.changes for event in monitor.update_many(rows))
    assert "not monitoring 'y': new in the stream, and not in the reference" in monitor.notices
    assert not fitted.clone().update_many(orders(1000, 4000).rename(columns=str.upper).drop(columns="ORDER_ID"))


@pytest.mark.parametrize("share", [0.01, 0.2, 0.6])
@pytest.mark.slow
def test_faults_as_common_as_in_the_reference_are_no_news(cli, tmp_path, share):
    def usual(rows):
        random = np.random.default_rng(len(rows))
        some = [random.random(len(rows)) < each for each in (share, share / 2, share, share / 2)]
        ids = rows.order_id.mask(some[0], rows.order_id.shift(3)).mask(some[1])
        return rows.assign(
            order_id=ids, x=rows.x.astype(str).mask(some[2] & (share < 0.1), "oops"), ts=rows.ts.mask(some[3])
        )

    usual(orders(5000)).to_csv(tmp_path / "good", index=False)
    usual(orders(30_000, 5000)).to_csv(tmp_path / "today", index=False)
    options = "--time-column", "ts", "--unique", "order_id", "--on-error", "skip", "--false-alarm-every", 10**8
    assert cli("monitor", tmp_path / "today", "--reference", tmp_path / "good", *options).summary["drifts"] == 0


@pytest.mark.parametrize("keyed", [[], ["--key", "kind"]])
@pytest.mark.parametrize("line", [lambda row: json.dumps(row | {"x": "oops"}), lambda row: json.dumps(row)[:-5]])
@pytest.mark.slow
def test_a_file_of_mostly_bad_rows_fails_the_check(cli, tmp_path, keyed, line):
    orders(2000).to_csv(tmp_path / "good", index=False)
    rows = orders(1000, 2000).to_dict("records")
    (tmp_path / "today").write_text(
        "".join(f"{line(row) if i % 10 else json.dumps(row)}\n" for i, row in enumerate(rows))
    )
    options = "--reference", tmp_path / "good", "--on-error", "skip", "--fail-on-drift", "--report", tmp_path / "page"
    result = cli("monitor", tmp_path / "today", *options, "--time-column", "ts", *keyed)
    assert result.status == 1 and "were skipped" in result.events[0]["changes"][0]
    assert result.summary["skipped"] == 900 and result.summary["in_drift"]


def spoilers(random):
    name = str(random.choice(["ts", "load", "x", "kind"]))
    values = [None, "oops", "", 7, 1e12, [1, 2], {"a": 1}, True, "22/01/2026 13:05", "#DIV/0!"]
    value = values[random.integers(len(values))]
    yield name, lambda row: row | {name: value}
    yield name, lambda row: {key: each for key, each in row.items() if key != name}
    yield name, lambda row: {key + "_2" * (key == name): each for key, each in row.items()}
    yield name, lambda row: {key.upper() if key == name else key: each for key, each in row.items()}


@pytest.mark.parametrize("seed", range(30))
def test_every_column_is_judged_or_the_run_says_which_is_not(fitted, seed):
    """Beside a fault in the schema, each column in turn is grossly wrong. Neither may pass in silence."""
    random = np.random.default_rng(seed)
    for name, spoil in spoilers(random):
        victim, start, size = (
            str(random.choice(["load", "x"])),
            int(random.choice([0, 200])),
            int(random.choice([50, 999])),
        )
        rows = orders(600, 4000, seed)
        rows.loc[400:, victim] += 1000
        rows = [spoil(row) if place >= start else row for place, row in enumerate(rows.to_dict("records"))]
        try:
            events = run(fitted.clone(), (pd.DataFrame(rows[at : at + size]) for at in range(0, 600, size)))
        except InputError as error:
            assert repr(name) in str(error)
            continue
        blind = [each for each in events if name in each["columns"] and "no column is judged" in each["changes"][0]]
        assert blind or any(victim in each["columns"] for each in events if each["event"] == "drift")


def test_gaps_between_ids_are_those_of_a_plain_dict(random):
    ids = [None if each < 5 else f"id{each}" for each in random.integers(0, 300, 2000)]
    last, wanted = {}, []
    for row, each in enumerate(ids):
        wanted.append(row - last.get(each, row) if each else 0)
        last[each] = row
    hashes = hashes_of(pa.array(ids))
    assert [*gaps(NO_HASHES, hashes[:700]), *gaps(hashes[:700], hashes[700:])] == wanted
    assert (hashes_of(pa.array([404, None])) == hashes_of(pa.array(["404.0", " "]))).all()


@pytest.mark.parametrize(("back", "seen"), [(100_000, True), (100_001, False)])
def test_ids_are_remembered_as_far_as_is_said(random, back, seen):
    monitor = DriftMonitor({"id": -np.arange(2000), "x": random.normal(size=2000)}, 10**9, 0, unique="id")
    assert "within 100,000 rows" in monitor.notices[-1]
    ids = np.append(np.arange(back), np.arange(100))
    events = monitor.update_many({"id": ids, "x": random.normal(size=len(ids))})
    assert any(event.columns == ["id"] for event in events) == seen and len(streamot.to_bytes(monitor)) < 1.3e6


def test_ids_that_come_back_by_design_are_no_news(random):
    def visits(count):
        return {"user": random.integers(0, 50_000, count), "x": random.normal(size=count)}

    assert not DriftMonitor(visits(5000), 10**9, 0, unique="user").update_many(visits(100_000))


def test_a_lasting_fault_settles():
    monitor = DriftMonitor(orders(4000), 10**7, 0, time_column="ts", alerts="breaks")
    events = monitor.update_many(orders(2000, 4000).assign(order_id=None))
    assert [event.kind for event in events] == ["drift", "settled"] and not monitor.in_drift


def test_a_spreadsheets_errors_are_blanks(fitted):
    rows = orders(200, 4000)
    [event] = fitted.clone().update_many(rows.assign(x=rows.x.astype(str).mask(rows.index >= 100, "#DIV/0!")))
    assert "blanks" in event.changes[0]


@pytest.mark.parametrize(("count", "time_column"), [(20_000, None), (20_000, "ts"), (90_000, "ts")])
@pytest.mark.slow
def test_an_outage_in_the_reference_is_pointed_out_and_can_be_left_out(cli, tmp_path, count, time_column):
    good, length = orders(count).drop(columns="load").assign(x=lambda rows: rows.x + 10), 3 * count // 100
    good.loc[7000 : 7000 + length, "x"] = 0
    good.to_parquet(tmp_path / "good")
    fit = (
        "fit",
        tmp_path / "good",
        "-o",
        tmp_path / "profile",
        *["--time-column", "ts", "--watch-volume"] * bool(time_column),
    )
    [facts] = cli(*fit).events
    [flag] = facts["stretches"]["flags"]
    assert any(flag in each and "'x' is stuck" in each for each in facts["warnings"])
    assert 3 * facts["stretches"]["rows_to_see"]["x"][0] < facts["rows_to_see"]["x"][0]
    [cleaned] = cli(*fit, *flag.split()).events
    assert "stretches" not in cleaned and length < count - cleaned["rows"] < 1.3 * length
    assert not cleaned["replay_alarms"] > 3
    rows = orders(500, count).drop(columns="load").assign(x=0.0)
    assert streamot.load(tmp_path / "profile").update_many(rows)[0].row < 20


@pytest.mark.parametrize(
    ("exclude", "words"),
    [
        ([("2026-01-06", "2026-01-05")], "from and up to"),
        ([("soon", "later")], "ISO times"),
        (("2026-01-05", "2026-01-06"), "pairs"),
        ([("2030-01-05", "2030-01-06")], "leaves out no row"),
    ],
)
def test_a_wrong_exclusion_is_refused(exclude, words):
    with pytest.raises(InputError, match=words):
        DriftMonitor(orders(1000), time_column="ts", exclude=exclude)


@pytest.mark.slow
def test_each_column_has_its_own_least_distance():
    for seed in range(5):
        random = np.random.default_rng(seed)
        reference, rows = (pd.DataFrame(random.normal(size=(5000, 3)), columns=list("abc")) for _ in "ab")
        monitor, rows["a"] = DriftMonitor(reference, 10**7, 0, min_distance={"a": 1.5}), rows.a + 0.8
        assert not monitor.clone().update_many(rows)
        rows.loc[3000:, "b"] += 0.7
        [event] = events = monitor.clone().update_many(rows)
        assert event.columns == ["b"] and 3000 < event.row < 3200
        assert [
            each for start in range(0, 5000, 333) for each in monitor.update_many(rows[start : start + 333])
        ] == events
        assert monitor.clone().update_many(rows.assign(a=rows.a + 2))[0].columns == ["a"]
    with pytest.raises(InputError, match="min_distance names 'z'"):
        DriftMonitor(reference, min_distance={"z": 1})


def test_keys_of_several_columns_and_blank_ones(cli, random, tmp_path):
    rows = pd.DataFrame(
        {"shop": ["a/b", "a", None] * 400, "till": ["c", "b/c", "1"] * 400, "x": random.normal(size=1200)}
    )
    rows["x"] += 3 * rows.shop.isna()
    monitor = KeyedMonitor(
        ["shop", "till"], reference := {"x": random.normal(size=3000)}, seed=0, false_alarm_every=10**7
    )
    assert [event.key for event in monitor.update_many(rows)] == ["/1"] and len(monitor.monitors) == 3
    assert [
        event.key for event in KeyedMonitor("shop", reference, seed=0, false_alarm_every=10**7).update_many(rows)
    ] == [""]
    rows.to_csv(tmp_path / "today", index=False)
    pd.DataFrame(reference).to_csv(tmp_path / "good", index=False)
    (tmp_path / "options").write_text('key = ["shop", "till"]\nmin-distance = {x = 1}')
    options = "--reference", tmp_path / "good", "--config", tmp_path / "options", "--report", tmp_path / "page"
    assert cli("monitor", tmp_path / "today", *options).events[0]["key"] == "/1"


@pytest.mark.parametrize("fault", ["blank times", "blank ids", "skips", "case"])
@pytest.mark.slow
def test_keys_and_engines_see_what_one_stream_does(fault):
    def thinned(rows):
        return rows.assign(order_id=rows.order_id.mask(rows.index % 50 == 7))

    reference = thinned(orders(4000))
    alone, keyed = (
        DriftMonitor(reference, 10**8, 0, time_column="ts"),
        KeyedMonitor("key", reference, false_alarm_every=10**8, seed=0, time_column="ts"),
    )
    streams = {str(key): thinned(orders(2500, 4000, key)) for key in range(20)}
    streams["3"] = FAULTS[fault][0](streams["3"])
    wanted = run(alone.clone(), streams["3"])
    rows = pd.concat([each.assign(key=key) for key, each in streams.items()]).sort_index(kind="stable")
    found = run(keyed, (rows[start : start + 1000] for start in range(0, len(rows), 1000)))
    assert found == [each | {"key": "3"} for each in wanted] != []
    step, stored, found = KeyedStep(alone), None, []
    for start in range(0, 2500, 20):
        stored, events = step.advance("", stored, streams["3"][start : start + 20])
        found += [each for each in events if each["event"] != "skipped"]
    assert found == wanted
