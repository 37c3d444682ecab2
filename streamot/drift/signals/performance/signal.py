"""The signal that asks how well the user's model is doing."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ....kernels.jit import Array
from ....storage.schemas import saved
from ....tables.columns import listing
from ....tables.values import to_numbers
from ...events import BEFORE_COST, BREAK, DRIFT, DriftEvent
from ...recent import View
from ...reference.baseline import Baseline
from ...reference.distance import RECENT
from ...settings import Settings
from ..base import BACK, OFF, Feed, Finding, Gauge, Look, Page, Signal
from .breakages import Breakages
from .estimator import COLUMN, Estimator, Performance
from .ledger import Ledger
from .metrics import SHOWN, by_row, in_words, known_outcomes, loss_of
from .panel import estimates_over_time

#: The rows that an estimate uses, and the latest predictions that all wait for labels: for a stream, and for a key.
_OF_A_STREAM, _OF_A_KEY = (4096, 50_000), (1024, 2000)
#: The estimate is compared with `max_loss` every _EVERY rows, and needs _FEWEST rows to raise an alarm.
_EVERY, _FEWEST = 512, 64
#: A fault that has lasted fewer rows than this is not yet a fair sample.
_FIRST_ROWS = 256
#: A loss costs nothing if it is under this share of the reference's value.
_NEGLIGIBLE = 0.015
#: Labels contradict the estimate if there are _FEWEST_LABELS of them, and they are _CONTRADICTING standard errors off.
_FEWEST_LABELS, _CONTRADICTING = 100, 4
#: The number of new labels between two comparisons with `max_loss`. It is the fewest that can raise an alarm.
_EVERY_LABELS = _FEWEST_LABELS
#: The fields of a `Performance` that are metrics.
_GAUGES = {
    "estimated": "The model's metric on the latest rows, estimated without labels.",
    "stderr": "The standard error of that estimate.",
    "reference": "The model's metric in the reference.",
    "measured": "The model's metric on the latest rows that have labels.",
}


@saved("Scorecard")
@dataclass
class Scorecard(Signal):
    """`reasons` says whether the estimate, and whether the labels, have raised the alarm that is open."""

    name, headline = "performance", "The model is worse"

    ledger: Ledger
    reasons: list[bool] = field(default_factory=lambda: [False, False])
    #: How many labels have found their rows.
    joined: int = 0
    breakages: Breakages = field(default_factory=Breakages)

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.model is not None

    @classmethod
    def start(cls, baseline: Baseline, first: int, of_a_key: bool) -> "Scorecard | None":
        size, waiting = _OF_A_KEY if of_a_key else _OF_A_STREAM
        return cls(Ledger(waiting, size)) if baseline.estimator else None

    @classmethod
    def rows_needed(cls, baseline: Baseline, of_a_key: bool) -> int:
        return (_OF_A_KEY if of_a_key else _OF_A_STREAM)[0] if baseline.estimator else 0

    @property
    def size(self) -> int:
        """The most rows that an estimate rests on."""
        return self.ledger.measured

    def needs_batch(self, settings: Settings) -> bool:
        return settings.row_id is not None

    @property
    def is_off(self) -> bool:
        return any(self.reasons)

    def judge(self, feed: Feed) -> list[Finding]:
        estimator, settings, findings = _estimator(feed.baseline), feed.settings, []
        if (batch := feed.arrival.batch) is not None and settings.row_id is not None:
            predictions = estimator.read(batch.encode(feed.baseline, 0)[0][:, estimator.channels])
            if estimator.unrounded is not None:
                name = estimator.names[estimator.dependence.inputs]
                predictions = estimator.with_scores(predictions, to_numbers(batch.column(str(name)), name))
            self.ledger.enter(feed.arrival.start, batch.ids(str(settings.row_id)), predictions)
        self.breakages.forget(feed.start - 2 * self.size)
        self.breakages.take(feed.findings)
        for end in range(feed.start + _EVERY - (feed.start - feed.first) % _EVERY, feed.end + 1, _EVERY):
            if settings.max_loss is not None or (self._has_ids and (end - feed.first) % (self.size // 2) == 0):
                performance, expected = self._estimate(feed.before(end), self.size)
                self.ledger.expect(end, expected)
                findings += self._review(estimator, settings.max_loss, end, performance)
            if (end - feed.first) % self.size == 0:
                self.ledger.prune(end)
        return findings

    @property
    def _has_ids(self) -> bool:
        return bool(self.ledger.fresh) or self.ledger.predictions is not None

    def _rows(self, view: View, count: int) -> Array:
        return view.latest(count, self.size)[0][:, _estimator(view.baseline).channels]

    def _estimate(self, view: View, count: int) -> tuple[Performance, Array]:
        """Estimate from the last `count` rows, or only those since a column that the model needs broke or recovered."""
        estimator, rows, labels = _estimator(view.baseline), self._rows(view, count), view.baseline.encoder.sources
        first, broken, start = view.end - len(rows), list[Hashable](), 0
        for column, (onset, end) in self.breakages.at(view.end).items():
            if column >= len(labels) or (end is not None and end <= first):
                continue
            # A break that seems to have ended may only have paused.
            if end is None or estimator.is_to_blame(rows[end - first :], labels[column]):
                broken, end = [*broken, labels[column]], None
            own = rows[max(onset - first, 0) : None if end is None else end - first]
            if start < (end or onset) - first < len(rows) and estimator.is_to_blame(own, labels[column]):
                start = (end or onset) - first
        return estimator.estimate(rows[start:], broken)

    def accept(self, view: View, column: int) -> None:
        self.breakages.forget(0, column)

    def gauges(self, view: View) -> list[Gauge]:
        found = self.performance(view)
        return [Gauge(f"{self.name}_{name}", text, getattr(found, name), "metric") for name, text in _GAUGES.items()]

    def reading(self, look: Look) -> tuple[float, ...] | None:
        """The estimate of the first metric, and its standard error. That takes far longer than the rest of a point."""
        if look.is_regular and look.age < max(_FIRST_ROWS, 2 * look.interval):
            return None
        performance = self._estimate(look.view, self.size)[0]
        if not (name := next(iter(performance.estimated), None)):
            return None
        _charge_episode(look, performance)
        return performance.estimated[name], performance.stderr[name]

    def panel(self, view: View, page: Page) -> str:
        return estimates_over_time(page, self.name, self.performance(view))

    def performance(self, view: View) -> Performance:
        estimator = _estimator(view.baseline)
        performance, expected = self._estimate(view, self.size)
        performance = replace(performance, unmatched=len(self.ledger.early.ids))
        if not (places := self.ledger.latest(view.end + _EVERY)).size or self.ledger.predictions is None:
            return performance
        measured = estimator.measure(self.ledger.labels[places], self.ledger.predictions[places])
        note = self._contradiction(estimator, view.end, expected)[1] or performance.note
        return replace(performance, measured=measured, labelled=len(places), note=note)

    def _contradiction(self, estimator: Estimator, end: int, latest: Array) -> tuple[float, str | None]:
        """How much worse the labels are than was estimated for their rows, and a note if the gap is significant.

        `latest` has the expected metric terms of the rows just before `end`, which the ledger may lack.
        """
        ledger, name = self.ledger, estimator.headline
        places = ledger.latest(end)
        expected, ages = ledger.expected[places].astype(float), end - ledger.rows[places]
        lacking = np.isnan(expected) & (ages <= len(latest))
        expected[lacking] = latest[-ages[lacking]]
        places, expected = places[~np.isnan(expected)], expected[~np.isnan(expected)]
        if len(places) < _FEWEST_LABELS or ledger.predictions is None:
            return 0.0, None
        predictions, usual = ledger.predictions[places], estimator.reference[name]
        seen = by_row(
            estimator.classes, known_outcomes(estimator.classes, ledger.labels[places], predictions), predictions[:, 0]
        )
        noise = max(estimator.deviations[name], (seen - expected).std()) * np.sqrt(
            1 / len(places) + 1 / len(estimator.labels)
        )
        gap = loss_of(name, float(expected.mean()), float(seen.mean()))
        if (
            abs(gap)
            < _CONTRADICTING * np.hypot(noise, estimator.excess_errors[name])
            + _NEGLIGIBLE * usual
            + abs(expected.mean() - usual) / _CONTRADICTING
        ):
            return gap, None
        return gap, (
            f"the latest {len(places):,} labels give {SHOWN.get(name, name)} {in_words(name, seen.mean())}, where "
            f"{in_words(name, expected.mean())} was estimated for their rows: this is concept drift, "
            "which nothing can see without labels"
        )

    def take_labels(
        self, estimator: Estimator, max_loss: float | Mapping[str, float] | None, end: int, ids: Array, labels: Array
    ) -> tuple[Array, list[Finding]]:
        """Which labels found their rows, and the findings. Tests run at fixed label counts, not once per call."""
        used, findings = self.ledger.holds(ids), []
        first = _EVERY_LABELS - self.joined % _EVERY_LABELS
        cuts = range(first, int(used.sum()), _EVERY_LABELS) if max_loss is not None else []
        for own in np.split(np.flatnonzero(used), cuts):
            self.ledger.join(ids[own], labels[own])
            self.joined += len(own)
            if len(own) and self.joined % _EVERY_LABELS == 0:
                findings += self._review(estimator, max_loss, end, None)
        return used, findings

    def _review(
        self,
        estimator: Estimator,
        max_loss: float | Mapping[str, float] | None,
        end: int,
        performance: Performance | None,
    ) -> list[Finding]:
        """Compare the labels, and any new estimate, with `max_loss`.

        An alarm needs a loss that is a standard error beyond its bound, and ends at half the bound.
        """
        if max_loss is None:
            return []
        bounds, before = (
            max_loss if isinstance(max_loss, Mapping) else {estimator.headline: max_loss},
            list(self.reasons),
        )
        words, losses = list[str](), dict[str, float]()
        if performance and performance.rows >= _FEWEST:
            losses = {name: loss for name, loss in _losses(performance).items() if name in bounds}
            limits = {
                name: bounds[name] / 2 if before[0] else bounds[name] + performance.stderr[name] for name in losses
            }
            beyond = [name for name in losses if losses[name] > limits[name]]
            self.reasons[0] = bool(beyond)
            words += [_change(performance, name) + _because(performance) for name in beyond or list(losses)[:1]]
        gap, note = self._contradiction(estimator, end, np.empty(0))
        bound = bounds.get(estimator.headline, min(bounds.values()))
        self.reasons[1] = gap > bound / 2 if before[1] else bool(note) and gap > bound
        if any(now and not then for now, then in zip(self.reasons, before, strict=True)):
            state, words = (
                OFF,
                words[: len(words) * self.reasons[0]] + [str(note)] * (self.reasons[1] and not before[1]),
            )
        elif any(before) and not self.is_off:
            state, words = BACK, words or ["the latest labels agree with the estimate again"]
        else:
            return []
        onset = max(end - (performance.rows if performance else 0), 0)
        distance = float(f"{max([0.0, gap, *losses.values()]):.3g}")
        return [
            Finding(
                self.name, state, end - 1, min(onset, end - 1), None, None, distance=distance, words="; ".join(words)
            )
        ]

    def explain(self, event: DriftEvent, view: View, told: Collection[Hashable]) -> DriftEvent:
        """Add the estimated cost to the model to an alarm about columns."""
        if event.kind != DRIFT or not (cost := self._cost(view, event, told)):
            return event
        changes = [*event.changes[:BEFORE_COST], cost[1], *event.changes[BEFORE_COST:]]
        return replace(event, cost=cost[0], changes=changes)

    def _cost(self, view: View, event: DriftEvent, told: Collection[Hashable]) -> tuple[float, str] | None:
        """The cost in the rows since an alarm's onset; 0 if it is due to another column, already reported in `told`."""
        estimator, rows = _estimator(view.baseline), self._rows(view, max(view.end - event.onset, 1))
        if not (performance := self._estimate(view, len(rows))[0]).estimated:
            return None
        name = estimator.headline
        if performance.columns and performance.column in told and performance.column not in event.columns:
            return (
                0.0,
                f"no cost of its own to the model can be seen: {_change(performance, name)}{_because(performance)}",
            )
        if (
            len(rows) < _FIRST_ROWS
            and (foreseen := estimator.foresee(rows, event.columns * (event.severity == BREAK))) is not None
        ):
            performance = replace(performance, estimated={name: foreseen})
        return _cost_of(performance)


def _estimator(baseline: Baseline) -> Estimator:
    assert baseline.estimator is not None
    return baseline.estimator


def _charge_episode(look: Look, performance: Performance) -> None:
    """The cost goes to the latest episode that names a broken column, or if none is broken to the latest of all."""
    lasting = [each for each in look.episodes.unclosed(DRIFT) if each.end is None]
    named = [each for each in look.episodes.kept if performance.column in each.columns and performance.columns]
    own = [each for each in named or lasting if each.end is None]
    if own and min(performance.rows, age := look.view.end - 1 - own[-1].onset) >= _FIRST_ROWS:
        episode, (cost, words) = own[-1], _cost_of(performance)
        # An estimate replaces the last one if it covers the whole episode, or finds it worse on plenty of rows.
        covers = performance.rows > age - _FIRST_ROWS
        if covers or (performance.rows >= 2 * RECENT and (cost > episode.cost or not episode.cost_is_firm)):
            episode.cost, episode.cost_words, episode.cost_is_firm = cost, words, True


def _cost_of(performance: Performance) -> tuple[float, str]:
    """The share of a metric's usual value that is lost, and that in words."""
    name = next(iter(performance.estimated))
    shares = {each: loss / max(performance.reference[each], 1e-12) for each, loss in _losses(performance).items()}
    # A model of a rare class can become useless, and keep its accuracy.
    plain = [
        each
        for each in shares
        if performance.rows >= _FEWEST and shares[each] * performance.reference[each] > 2 * performance.stderr[each]
    ]
    worst = max(
        [name, *(each for each in plain if shares[each] > 2 * shares[name] + 5 * _NEGLIGIBLE)], key=shares.__getitem__
    )
    # A metric that has not got worse is no part of a cost.
    lost = [each for each in dict.fromkeys([name, worst]) if shares[each] >= _NEGLIGIBLE]
    changes = ", and ".join(_change(performance, each) for each in lost or [name])
    verdict = "probable cost to the model" if lost else "it probably costs the model nothing"
    few = f", judging by only {performance.rows} row{'s' * (performance.rows > 1)}" * (performance.rows < _FEWEST)
    return round(shares[worst], 3) if shares[worst] >= _NEGLIGIBLE else 0.0, f"{verdict}: {changes}{few}"


def _losses(performance: Performance) -> dict[str, float]:
    return {name: loss_of(name, performance.reference[name], value) for name, value in performance.estimated.items()}


def _change(performance: Performance, name: str) -> str:
    before, after = (in_words(name, each[name]) for each in (performance.reference, performance.estimated))
    return f"{SHOWN.get(name, name)} {before} → about {after}"


def _because(performance: Performance) -> str:
    if performance.cause == COLUMN:
        return f", as {listing(performance.columns)} {'is' if len(performance.columns) == 1 else 'are'} broken"
    return f", as other rows have come, which shows most in {performance.column!r}" * bool(performance.cause)
