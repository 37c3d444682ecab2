"""Whether two streams differ by more than chance."""

import halvings
import numpy as np
import pandas as pd
import pytest
from halvings import differs
from helpers import ar1
from scipy import stats

from streamot import ContinuousOT, SemiDiscreteOT
from streamot.compare.verdict import tail_of_squares

pytestmark = pytest.mark.filterwarnings("ignore::streamot.StreamotWarning")


def in_households(random, count):
    return (random.normal(size=(count, 3)).repeat(random.geometric(0.3, count), axis=0))[:count]


EQUAL = {
    "independent": lambda random, count: random.normal(size=(count, 4)),
    "rare flags": lambda random, count: (random.random((count, 6)) < 0.005).astype(float),
    "households": in_households,
    "slow": lambda random, count: ar1(random, count, 3, 0.9),
    "sorted": lambda random, count: np.sort(random.lognormal(size=(count, 1)), axis=0),
}


@pytest.mark.parametrize("kind", EQUAL)
@pytest.mark.slow
def test_equal_streams_seldom_differ(kind, random):
    sizes = [(3000, 300), (1000, 1000)] * 75
    assert sum(differs(EQUAL[kind](random, x), EQUAL[kind](random, y), epsilon=1) for x, y in sizes) <= 4


@pytest.mark.slow
def test_halves_of_real_tables_seldom_differ(data):
    assert sum(said for *_, said in halvings.false_verdicts(data, 200)) <= 5


CHANGES = {
    "shift": lambda rows: rows + np.eye(4)[0] * 0.25,
    "spread": lambda rows: rows * 1.12,
    "relation": lambda rows: np.column_stack([0.3 * rows[:, 1] + 0.954 * rows[:, 0], rows[:, 1:]]),
    "far rows": lambda rows: rows + 30 * (np.arange(len(rows)) % 50 == 0)[:, None] * np.eye(4)[0],
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_slight_change_is_seen(change, random):
    assert (
        sum(differs(random.normal(size=(1500, 4)), CHANGES[change](random.normal(size=(1500, 4)))) for _ in range(20))
        >= 18
    )


@pytest.mark.parametrize("total", [12, 30, 80])
def test_the_tail_of_a_sum_of_squares(total, random):
    assert tail_of_squares(total, np.ones(8)) == pytest.approx(stats.chi2.sf(total, 8), rel=0.03)
    weights = np.array([6, 1, 0.5, 0.5])
    drawn = np.mean(random.chisquare(1, (10**6, 4)) @ weights > total)
    assert tail_of_squares(total, weights) == pytest.approx(drawn, rel=0.2)


def test_only_what_differs_is_named(cli, tmp_path):
    others = 0
    for random in map(np.random.default_rng, range(8)):
        x, y = (pd.DataFrame(random.normal(size=(600, 12))).add_prefix("c") for _ in range(2))
        x.to_parquet(tmp_path / "x"), y.assign(c3=y.c3 + 0.6).to_parquet(tmp_path / "y")
        result = cli("compare", tmp_path / "x", tmp_path / "y", "--fail-on-drift")
        [event] = result.events
        assert result.status == 1 and result.summary["differs"] and event["columns"][0] == "c3"
        others += len(result.summary["changes"]) - 1
    assert others <= 1
    y.to_parquet(tmp_path / "y")
    result = cli("compare", tmp_path / "x", tmp_path / "y", "--fail-on-drift")
    assert result.status == 0 and not any(result.summary[each] for each in ("differs", "changes", "groups", "moves"))


def test_a_changed_relation_is_put_in_words(cli, tmp_path, random):
    for name, rows in {
        "x": random.normal(size=(2000, 4)),
        "y": CHANGES["relation"](random.normal(size=(2000, 4))),
    }.items():
        pd.DataFrame(rows, columns=[*"abcd"]).to_parquet(tmp_path / name)
    [line] = cli("compare", tmp_path / "x", tmp_path / "y").summary["changes"]
    assert line in ("a: its relation to b changed", "b: its relation to a changed")


def test_the_divergence_takes_no_step_where_rows_become_cells(random):
    x, y = random.normal(size=(2, 8400, 8))
    values = []
    for count in (4096, 4100, 4500, 8150, 8400):
        (solver := ContinuousOT(1.6, seed=0, debias=True)).learn_many(x[:count], y[:count])
        values.append(solver.divergence().value)
    assert values[1:3] == pytest.approx([values[0]] * 2, rel=0.2) and abs(values[3] - values[4]) < 0.1 * values[0]


@pytest.mark.slow
def test_the_order_of_a_file_does_not_change_its_scales(cli, tmp_path, random):
    x, y = (pd.DataFrame({"a": random.lognormal(size=20_000), "b": random.normal(size=20_000)}) for _ in range(2))
    for name, rows in {"x": x, "sorted": x.sort_values("a"), "y": y + 1}.items():
        rows.to_parquet(tmp_path / name, index=False)
    shuffled, ordered = (
        cli("compare", tmp_path / each, tmp_path / "y", "--standardize").summary for each in ("x", "sorted")
    )
    assert ordered["divergence"] == pytest.approx(shuffled["divergence"], rel=0.02) and ordered["differs"]
    assert ordered["columns"] == pytest.approx(shuffled["columns"], rel=0.05)


def test_identical_points_converge():
    (solver := SemiDiscreteOT(np.full((5, 2), 0.3))).learn_many(np.full((5000, 2), 0.3))
    assert solver.estimate().converged and solver.estimate().value == pytest.approx(0, abs=1e-12)
