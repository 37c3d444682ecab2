"""What an event says of a text or an embedding: which topic moved, or what has become of the vectors."""

from collections.abc import Sequence

import numpy as np

from ..kernels.jit import Array
from ..tables.encoding import Encoder
from ..tables.summaries import COST, SIZE, TOPIC, Summary
from ..tables.wording import change_of_share, percent

#: A topic's move is told, though something else raised the alarm, if it is this many deviations of chance.
_PLAIN = 4.0
#: Vectors have another model if this share of them is unlike any in the reference, and they cost this share of
#: what a random direction does.
_NEARLY_ALL, _AS_STRANGERS = 0.8, 0.85
#: A norm has changed if its median is this many of its deviations away, and by this share.
_FAR, _LEAST_CHANGE = 3, 0.02
#: So many zero vectors are named, if they are this many times as common as in the reference.
_FEWEST_ZEROS, _COMMONER = 2, 3
EXAMPLES = 3


def topic_shares(summary: Summary, topics: Array) -> tuple[Array, Array]:
    """Each topic's share among these, and how many deviations of chance that is from the reference's."""
    counts = np.bincount(topics[~np.isnan(topics)].astype(int), minlength=len(summary.shares))
    expected = np.maximum(summary.shares, 1e-3) * counts.sum()
    deviance = 2 * (counts * np.log(np.maximum(counts, 1e-9) / np.maximum(expected, 1e-9)) - counts + expected)
    return counts / max(counts.sum(), 1), np.sign(counts - expected) * np.sqrt(deviance.clip(0))


def describe_summary(
    encoder: Encoder, column: int, rows: Array, usual_blanks: Array, examples: Sequence[str]
) -> str | None:
    """From the rows since a change in a column of a summary. None where the column's own words say it best."""
    summary = encoder.summary_of[column]
    assert summary is not None
    own = slice(first := int(np.searchsorted(encoder.owners, summary.first)), first + SIZE + 1)
    topics, costs, sizes = (encoder.centre[own] + encoder.scale[own] * rows[:, own]).T
    blanks, usual = np.isnan(sizes).mean(), usual_blanks[first + SIZE]
    if blanks == 1 or blanks - usual > _PLAIN * np.sqrt(max(usual, 1e-3) / len(rows)):
        return f"{summary.source}: blanks {change_of_share(usual, blanks)}"
    aspect = column - summary.first
    if summary.channels:
        zeros = usual_blanks[first + TOPIC] - usual
        norms = sizes[~np.isnan(sizes)]
        none = len(norms) - np.count_nonzero(~np.isnan(costs))
        if none >= min(max(1 if aspect == SIZE else _FEWEST_ZEROS, _COMMONER * zeros * len(norms)), len(norms)):
            return f"{summary.source}: zero vectors {change_of_share(zeros, none / len(norms))}"
        if text := _about_vectors(summary, topics, costs, norms, encoder.scale[first + SIZE]):
            return f"{summary.source}: {text}"
    shares, scores = topic_shares(summary, topics)
    topic = int(np.abs(scores).argmax())
    if aspect == COST and scores[-1] > _PLAIN / 2:
        topic = summary.topics.unlike
    elif aspect > COST or (aspect != TOPIC and abs(scores[topic]) < _PLAIN):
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
    """The reference's norms had this `spread`, or 1 if they had none."""
    known = ~np.isnan(costs)
    unlike = float(np.mean(topics[known] == summary.topics.unlike)) if known.any() else 0
    if unlike >= _NEARLY_ALL and np.median(costs[known]) >= _AS_STRANGERS * summary.topics.stranger:
        return f"{percent(unlike)} of the vectors are unrelated to the reference, as with another embedding model"
    moved = float(np.median(norms))
    if spread == 1 and np.mean(np.abs(norms - 1) > _LEAST_CHANGE) > 0.5:
        return f"the vectors are no longer normalised: norm {summary.norm:.3g} → {summary.norm * moved:.3g}"
    if spread != 1 and abs(moved - 1) > max(_FAR * spread, _LEAST_CHANGE):
        now = "are now normalised" if np.ptp(norms) <= _LEAST_CHANGE / 2 and len(norms) > 1 else "have another length"
        return f"the vectors {now}: median norm {summary.norm:.3g} → {summary.norm * moved:.3g}"
    return None
