"""What an event says of a text or an embedding: which topic moved, or how the vectors changed."""

from collections.abc import Sequence

import numpy as np

from ..kernels.jit import Array
from ..tables.encoding import Encoder
from ..tables.summaries import COST, SIZE, TOPIC, Summary
from ..tables.wording import change_of_share, percent

#: A change in a topic's share is reported beyond this z-score, even if something else raised the alarm.
_SIGNIFICANT = 4.0
#: Vectors are taken to come from another model if `_NEARLY_ALL` of them are unlike any in the reference, and their
#: median cost is at least `_AS_RANDOM` times that of a random direction.
_NEARLY_ALL, _AS_RANDOM = 0.8, 0.85
#: The norms have changed if their median has moved by `_FAR` standard deviations, and by the share `_LEAST_CHANGE`.
_FAR, _LEAST_CHANGE = 3, 0.02
#: Zero vectors are reported from this count on, if they are also `_COMMONER` times as common as in the reference.
_FEWEST_ZEROS, _COMMONER = 2, 3
EXAMPLES = 3


def topic_shares(summary: Summary, topics: Array) -> tuple[Array, Array]:
    """Each topic's share of these rows, and its z-score against the share in the reference."""
    counts = np.bincount(topics[~np.isnan(topics)].astype(int), minlength=len(summary.shares))
    expected = np.maximum(summary.shares, 1e-3) * counts.sum()
    deviance = 2 * (counts * np.log(np.maximum(counts, 1e-9) / np.maximum(expected, 1e-9)) - counts + expected)
    return counts / max(counts.sum(), 1), np.sign(counts - expected) * np.sqrt(deviance.clip(0))


def describe_summary(
    encoder: Encoder, column: int, rows: Array, usual_blanks: Array, examples: Sequence[str]
) -> str | None:
    """Describe a change in a text or embedding from the `rows` since its onset; None to keep the signal's own text."""
    summary = encoder.summary_of[column]
    assert summary is not None
    own = slice(first := int(np.searchsorted(encoder.owners, summary.first)), first + SIZE + 1)
    topics, costs, sizes = (encoder.centre[own] + encoder.scale[own] * rows[:, own]).T
    blanks, usual = np.isnan(sizes).mean(), usual_blanks[first + SIZE]
    if blanks == 1 or blanks - usual > _SIGNIFICANT * np.sqrt(max(usual, 1e-3) / len(rows)):
        return f"{summary.source}: blanks {change_of_share(usual, blanks)}"
    derived = column - summary.first
    if summary.channels:
        zeros = usual_blanks[first + TOPIC] - usual
        norms = sizes[~np.isnan(sizes)]
        none = len(norms) - np.count_nonzero(~np.isnan(costs))
        if none >= min(max(1 if derived == SIZE else _FEWEST_ZEROS, _COMMONER * zeros * len(norms)), len(norms)):
            return f"{summary.source}: zero vectors {change_of_share(zeros, none / len(norms))}"
        if text := _about_vectors(summary, topics, costs, norms, encoder.scale[first + SIZE]):
            return f"{summary.source}: {text}"
    shares, scores = topic_shares(summary, topics)
    topic = int(np.abs(scores).argmax())
    if derived == COST and scores[-1] > _SIGNIFICANT / 2:
        topic = summary.topics.unlike
    elif derived > COST or (derived != TOPIC and abs(scores[topic]) < _SIGNIFICANT):
        return None
    return f"{summary.source}: {about_topic(summary, topic, float(shares[topic]), examples)}"


def about_topic(summary: Summary, topic: int, share: float, examples: Sequence[str] = ()) -> str:
    moved, more = change_of_share(float(summary.shares[topic]), share), share > summary.shares[topic]
    if topic == summary.topics.unlike:
        such = f", such as {', '.join(map(repr, examples))}" * bool(examples and more)
        return f"{'vectors' if summary.channels else 'texts'} unlike any in the reference: {moved}{such}"
    if summary.channels:
        typical = f"the reference's row {summary.topics.typical[topic]:,}"
        return f"{'more' if more else 'fewer'} vectors like {typical} ({summary.names[topic]}): {moved}"
    such = f", such as {summary.examples[topic]!r}" if summary.examples else ""
    return f"{'more' if more else 'less'} about {summary.names[topic]!r}: {moved}{such}"


def _about_vectors(summary: Summary, topics: Array, costs: Array, norms: Array, spread: float) -> str | None:
    """Describe a change of embedding model or of norms. `spread` is that of the reference's norms, or 1 if constant."""
    known = ~np.isnan(costs)
    unlike = float(np.mean(topics[known] == summary.topics.unlike)) if known.any() else 0
    if unlike >= _NEARLY_ALL and np.median(costs[known]) >= _AS_RANDOM * summary.topics.stranger:
        return f"{percent(unlike)} of the vectors are unrelated to the reference, as with another embedding model"
    moved = float(np.median(norms))
    if spread == 1 and np.mean(np.abs(norms - 1) > _LEAST_CHANGE) > 0.5:
        return f"the vectors are no longer normalised: norm {summary.norm:.3g} → {summary.norm * moved:.3g}"
    if spread != 1 and abs(moved - 1) > max(_FAR * spread, _LEAST_CHANGE):
        now = "are now normalised" if np.ptp(norms) <= _LEAST_CHANGE / 2 and len(norms) > 1 else "have another length"
        return f"the vectors {now}: median norm {summary.norm:.3g} → {summary.norm * moved:.3g}"
    return None
