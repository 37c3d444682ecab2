"""What a change costs a model: estimates, their causes, events, and late labels."""

import numpy as np
import pandas as pd
import pytest
from helpers import fewest_by_chance
from models import census, delay, gas, lateness
from scipy import special
from sklearn import metrics

import streamot
from streamot import DriftMonitor, InputError, KeyedMonitor, StreamotWarning
from streamot.connectors.keyed_step import KeyedStep
from streamot.connectors.sinks.prometheus import _of_model
from streamot.drift.signals.performance.ledger import Ledger
from streamot.drift.signals.performance.metrics import known_outcomes, metrics_of

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")
SETTINGS = {"prediction": "score", "target": "label", "seed": 0}


def applicants(seed, count, start=0):
    random = np.random.default_rng(seed)
    age = random.normal(size=count)
    rows = pd.DataFrame({"age": age, "income": age + random.normal(size=count), "noise": random.normal(size=count)})
    return scored(rows).assign(label=lambda d: 1 * (random.random(count) < d.score), id=start + np.arange(count))


def scored(rows):
    return rows.assign(score=special.expit(2 * rows.age.fillna(0) + rows.income))


def broken(rows):
    return scored(rows.assign(age=rows.age + 40))


def accuracy(rows):
    return np.mean((rows.score > 0.5) == rows.label)


@pytest.fixture(scope="module")
def fitted():
    return DriftMonitor(applicants(0, 4000), **SETTINGS, row_id="id", max_loss=0.05)


def unlabelled(rows):
    return rows.drop(columns="label")


@pytest.mark.parametrize("classes", [2, 4])
def test_metrics_are_those_of_scikit_learn(random, classes):
    labels, said, score = (
        random.integers(classes, size=500),
        random.integers(classes, size=500),
        random.random(500).round(1),
    )
    predictions = np.column_stack([said, score])
    found = metrics_of(classes, known_outcomes(classes, labels, predictions), predictions)
    wanted = {"accuracy": metrics.accuracy_score(labels, said), "f1": metrics.f1_score(labels, said, average="macro")}
    if classes == 2:
        own = metrics.precision_recall_fscore_support(labels, said, average="binary")
        wanted |= dict(
            zip(["precision", "recall", "f1"], own, strict=False), roc_auc=metrics.roc_auc_score(labels, score)
        )
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("make", "kind", "share"), [(census, "boosting", 0.03), (lateness, "linear", 0.05), (delay, "boosting", 0.06)]
)
@pytest.mark.slow
def test_real_models_are_estimated_within_their_errors(data, make, kind, share):
    table = make(data)
    training, reference, stream = table.parts(0)
    score, outputs = table.scorer(training, kind)
    monitor = DriftMonitor(score(reference[:10_000]), prediction=outputs, target="label", seed=0)
    errors, covered, right = [], [], []
    for is_fault, changes in [(True, table.faults()), (False, table.crowds())]:
        for change in changes.values():
            (running := monitor.clone()).update_many(unlabelled(rows := score(change(stream)[:2000])))
            found, truth = running.performance, table.truth(rows)
            assert found.estimated.keys() == truth.keys()
            errors += [abs(found.estimated[name] / truth[name] - 1) for name in list(truth)[:1]]
            covered += [abs(found.estimated[name] - truth[name]) <= 2 * found.stderr[name] for name in truth]
            right.append((found.cause == "column") == is_fault)
    assert np.mean(errors) < share and np.mean(covered) >= 0.85 and np.mean(right) >= 0.9


def test_a_fault_in_mid_stream_is_priced_alarmed_and_ended(fitted):
    monitor, fault = fitted.clone(), broken(applicants(2, 1500))
    assert monitor.update_many(unlabelled(applicants(1, 2000))) == [] and monitor.performance.cause is None
    alarm, *_, loss = monitor.update_many(unlabelled(fault))
    found = monitor.performance
    assert (found.cause, found.column, found.columns) == ("column", "age", ["age"]) and 1400 < found.rows <= 1500
    assert found.estimated["accuracy"] == pytest.approx(accuracy(fault), abs=0.04)
    assert alarm.cost == pytest.approx(1 - accuracy(fault) / found.reference["accuracy"], abs=0.1)
    assert any(f"accuracy {found.reference['accuracy']:.2f} → about " in each for each in alarm.changes)
    assert loss.kind == "performance" and "'age' is broken" in loss.changes[0]
    samples = {
        (each.name, *each.labels.values()): each.value for family in _of_model(monitor) for each in family.samples
    }
    assert (
        samples["streamot_performance_estimated", "f1"] == found.estimated["f1"]
        and samples["streamot_performance_off",]
    )
    assert {event.kind for event in monitor.update_many(unlabelled(applicants(3, 1500)))} == {
        "recovered",
        "performance_recovered",
    }


def test_a_break_that_the_model_ignores_costs_nothing_and_ranks_last(fitted, tmp_path):
    monitor = fitted.clone()
    [event] = monitor.update_many(unlabelled(applicants(1, 3000)).assign(noise=900.0))
    assert event.cost == 0 and "costs the model nothing" in event.changes[-1]
    monitor.update_many(unlabelled(broken(applicants(2, 600))))
    monitor.update_many(unlabelled(applicants(3, 600)).assign(noise=900.0))
    streamot.write_report(monitor, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert (
        page.index("Probable cost to the model") < page.index("costs the model nothing") < page.index("<h2>The model")
    )


def test_a_prediction_that_no_longer_follows_its_columns_is_the_cause(fitted, random):
    rows = applicants(1, 2000)
    (monitor := fitted.clone()).update_many(unlabelled(rows := rows.assign(score=random.permutation(rows.score))))
    assert monitor.performance.column == "score"
    assert monitor.performance.estimated["accuracy"] == pytest.approx(accuracy(rows), abs=0.04)


def test_scores_that_go_wrong_cost_all_even_where_no_column_is_known():
    monitor, rows = DriftMonitor(applicants(0, 2000)[["score", "label"]], **SETTINGS), broken(applicants(1, 1000))
    monitor.update_many(rows[["score"]])
    assert monitor.performance.estimated["accuracy"] == pytest.approx(accuracy(rows), abs=0.04)


def test_any_batching_and_a_restart_give_the_same_results(fitted):
    rows = pd.concat([applicants(1, 700), broken(applicants(2, 600, 700)), applicants(3, 900, 1300)])
    whole, parted, found = fitted.clone(), fitted.clone(), []
    events = whole.update_many(unlabelled(rows))
    for part in np.split(np.arange(len(rows)), [3, 500, 701, 1020]):
        found += parted.update_many(unlabelled(rows.iloc[part[:-9]]))
        found += filter(None, map(parted.update, unlabelled(rows.iloc[part[-9:]]).to_dict("records")))
        parted = streamot.from_bytes(streamot.to_bytes(parted))
    assert found == events and len(events) >= 4 and parted.performance == whole.performance


@pytest.mark.parametrize(
    ("outputs", "settings"),
    [
        (lambda d: {"said": np.where(d.score > 0.3, "bad", "good")}, {}),
        (lambda d: {"said": np.where(d.score > 0.3, "bad", "good"), "p": d.score}, {}),
        (lambda d: {"p": special.logit(d.score)}, {"threshold": special.logit(0.3)}),
        (
            lambda d: {
                "p": list(np.column_stack([d.score, 1 - d.score])),
                "said": np.where(d.score > 0.3, "bad", "good"),
            },
            {},
        ),
    ],
)
def test_text_labels_scores_and_thresholds(outputs, settings):
    def shaped(rows):
        return rows.drop(columns=["score", "id"]).assign(label=np.where(rows.label, "bad", "good"), **outputs(rows))

    reference, rows = applicants(0, 3000), applicants(1, 6000).query("income > 0")
    monitor = DriftMonitor(shaped(reference), prediction=list(outputs(rows)), target="label", seed=0, **settings)
    monitor.update_many(unlabelled(shaped(rows)))
    found = monitor.performance
    assert found.reference["accuracy"] == pytest.approx(np.mean((reference.score > 0.3) == reference.label))
    assert found.estimated["accuracy"] == pytest.approx(np.mean((rows.score > 0.3) == rows.label), abs=0.03)
    assert found.cause == "population" and ("roc_auc" in found.estimated) == ("p" in outputs(rows))
    assert "label" not in monitor.column_distances and set(outputs(rows)) <= set(monitor.column_distances)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d[:200], "needs 300"),
        (lambda d: d.assign(label=1), "only one value"),
        (lambda d: d.assign(label=d.index < 5), "all but 5"),
    ],
)
def test_a_reference_that_cannot_support_an_estimate_says_so(change, words):
    with pytest.warns(StreamotWarning, match=words):
        monitor = DriftMonitor(change(applicants(0, 1000)), **SETTINGS)
    [event, *_] = monitor.update_many(unlabelled(broken(applicants(1, 100))))
    assert event.cost is None and not monitor.performance.estimated and words in monitor.performance.note


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"target": None}, "both prediction and target"),
        ({"target": "truth"}, "truth"),
        ({"prediction": "income"}, "not between 0 and 1"),
        ({"prediction": ["score", "age", "income"]}, "2 classes and the prediction 3"),
        ({"max_loss": {"mae": 1}}, "but the metrics are"),
        ({"max_loss": -1}, "above 0"),
    ],
)
def test_wrong_settings_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        DriftMonitor(applicants(0, 600), **SETTINGS | settings)


def test_labels_join_in_any_order_and_through_a_checkpoint(fitted):
    rows, monitor = applicants(1, 3000), fitted.clone()
    labels = rows[["id", "label"]].sample(frac=1, random_state=0).astype({"id": str})
    monitor.add_labels(labels[:1000])
    monitor.update_many(unlabelled(rows[:1500]))
    monitor.add_labels(labels[1000:2000])
    (monitor := streamot.from_bytes(streamot.to_bytes(monitor))).update_many(unlabelled(rows[1500:]))
    assert monitor.add_labels(labels[2000:]) == []
    found = monitor.performance
    assert (found.labelled, found.note) == (3000, None) and found.measured["accuracy"] == pytest.approx(accuracy(rows))


def test_labels_show_a_change_of_their_own_law_and_its_end(fitted):
    rows, later, monitor = applicants(1, 2048), applicants(2, 4096, 5000), fitted.clone()
    assert monitor.update_many(unlabelled(rows)) == []
    [event] = monitor.add_labels(rows.assign(label=rows.label.mask(rows.noise > 0, 1 - rows.label)))
    assert event.kind == "performance" and "the latest 100 labels" in event.changes[0]
    assert all("this is concept drift" in words for words in (event.changes[0], monitor.performance.note))
    monitor.update_many(unlabelled(later))
    assert [event.kind for event in monitor.add_labels(later)] == ["performance_recovered"]


def test_labels_that_confirm_a_break_say_nothing_of_their_law(fitted):
    rows, monitor = pd.concat([broken(applicants(1, 2000)), applicants(2, 2000, 2000)]), fitted.clone()
    monitor.update_many(unlabelled(rows))
    assert monitor.add_labels(rows[:2000]) == [] and monitor.performance.note is None


def test_old_predictions_wait_as_a_sample_in_bounded_memory(random):
    ledger, ids = Ledger(1000, 10), random.integers(1, 2**63, 200_000).astype(np.uint64)
    for start in range(0, len(ids), 5000):
        ledger.enter(start, ids[start : start + 5000], np.zeros((5000, 1)))
        ledger.latest(start)
        ledger.prune(start + 5000)
    assert len(ledger.ids) == pytest.approx(1000 * (1 + np.log(200)), rel=0.05)
    assert ledger.holds(ids[-1000:]).all() and 40 < ledger.holds(ids[:20_000]).sum() < 200


def test_keys_and_engines_have_their_own_estimates():
    monitor = KeyedMonitor("shop", applicants(0, 3000), **SETTINGS, row_id="id", max_loss=0.05)
    rows = pd.concat([applicants(1, 600).assign(shop="a"), broken(applicants(2, 600, 600)).assign(shop="b")])
    step, rows = KeyedStep(monitor), rows.sample(frac=1, random_state=0)
    monitor.add_labels(rows[["id", "label"]][::2])
    events = monitor.update_many(unlabelled(rows))
    assert {event.key for event in events} == {"b"} and events[-1].kind == "performance"
    monitor.add_labels(rows[["id", "label", "shop"]][1::2][:300])
    streamot.from_bytes(streamot.to_bytes(monitor)).add_labels(rows[["id", "label"]][1::2][300:])
    monitor.add_labels(rows[["id", "label"]][1::2][300:])
    stored, found = None, []
    for key, own in rows.groupby("shop"):
        assert monitor.monitors[key].performance.measured["accuracy"] == pytest.approx(accuracy(own))
    for part in (own[:301], own[301:]):
        stored, raised = step.advance("b", stored, unlabelled(part))
        found += raised
    assert [each | {"key": "b"} for each in found] == [event.to_dict() for event in events]


def test_the_command_takes_labels_later(cli, tmp_path):
    rows = broken(applicants(1, 1500))
    for name, each in {
        "good": applicants(0, 2000),
        "today": unlabelled(rows),
        "labels": rows[["id", "label"]][::-1],
    }.items():
        each.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = ["--prediction", "score", "--target", "label", "--row-id", "id"]
    assert cli("fit", tmp_path / "good.csv", "-o", tmp_path / "profile", *flags).status == 0
    command = [
        "monitor",
        tmp_path / "today.csv",
        "--reference",
        tmp_path / "profile",
        "--checkpoint",
        tmp_path / "state",
    ]
    first = cli(*command, "--max-loss", "accuracy=0.1")
    assert first.events[-1]["event"] == "performance" and "measured" not in first.summary["performance"]
    summary = cli(*command, "--max-loss", "accuracy=0.1", "--labels", tmp_path / "labels.csv").summary
    assert summary["rows"] == 1500 and summary["performance"]["measured"]["accuracy"] == pytest.approx(accuracy(rows))


@pytest.mark.slow
def test_a_stream_that_is_like_its_reference_raises_no_performance_alarm():
    for seed in range(4):
        monitor = DriftMonitor(applicants(seed, 2000), **SETTINGS, row_id="id", max_loss=0.02)
        events = monitor.update_many(unlabelled(rows := applicants(seed + 9, 8000))) + monitor.add_labels(rows)
        assert "performance" not in [event.kind for event in events] and monitor.performance.note is None


def test_labels_of_an_unknown_class_count_and_those_of_unknown_rows_are_told(fitted):
    (monitor := fitted.clone()).update_many(unlabelled(rows := applicants(1, 80)))
    monitor.add_labels(rows.assign(label=np.where(rows.id < 40, 7, rows.label)))
    assert monitor.performance.measured["accuracy"] == pytest.approx(accuracy(rows[40:]) / 2)
    with pytest.warns(StreamotWarning, match="none of these labels"):
        monitor.add_labels(rows.assign(id=rows.id + 1000))
    assert monitor.performance.unmatched == 80


def test_scores_that_saturate_keep_their_order():
    reference, rows = (
        each.assign(score=special.expit(12 * special.logit(each.score)))
        for each in map(applicants, (0, 1), (3000, 1000))
    )
    (monitor := DriftMonitor(reference, **SETTINGS, row_id="id")).update_many(unlabelled(rows))
    monitor.add_labels(rows)
    for found, own in ((monitor.performance.reference, reference), (monitor.performance.measured, rows)):
        assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(own.label, own.score))


@pytest.mark.slow
def test_a_change_of_season_in_most_columns_does_not_break_four_of_them(data):
    table = gas(data)
    training, reference, *stream = np.array_split(np.arange(len(rows := table.rows.sort_index())), 5)
    score, outputs = table.scorer(rows.iloc[training], "boosting")
    monitor = DriftMonitor(score(rows.iloc[reference]), prediction=outputs, target="label", seed=0)
    for part in stream:
        monitor.update_many(unlabelled(score(rows.iloc[part])))
        assert len(monitor.performance.columns) < 4


@pytest.mark.slow
def test_an_honest_shift_is_within_the_error_bar(random):
    def made(count, shift):
        x, z = random.normal(shift, 1, count), random.normal(size=count)
        score = special.expit(x + z - 1)
        return pd.DataFrame({"x": x, "z": z, "score": score, "label": 1 * (random.random(count) < score)})

    covered, trials = 0, 10
    for _ in range(trials):
        (monitor := DriftMonitor(made(5000, 0), **SETTINGS)).update_many(unlabelled(rows := made(4000, 2)))
        found = monitor.performance
        covered += abs(found.estimated["accuracy"] - accuracy(rows)) <= 2 * found.stderr["accuracy"]
    # So large a shift of an independent column looks like a fault, and the estimate is far too low. Its standard error
    # must show that doubt: two of them should still cover the truth in 95% of the trials.
    assert covered >= fewest_by_chance(trials, 0.95)


def test_a_column_in_the_wrong_unit_is_blamed_for_as_long_as_it_lasts(fitted):
    monitor, rows = fitted.clone(), applicants(1, 12_000)
    monitor.update_many(unlabelled(rows := scored(rows.assign(age=1000 * rows.age))))
    assert monitor.performance.columns == ["age"]
    assert monitor.performance.estimated["accuracy"] == pytest.approx(accuracy(rows), abs=0.04)
