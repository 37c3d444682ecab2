"""Works out again, from the rows themselves, each figure that a break's words state."""

import re

import numpy as np
import pandas as pd

NUMBER = r"(-?[\d,.]+(?:e[-+]?\d+)?)"


def number(text):
    return float(text.replace(",", ""))


def agrees(text, low, high=None):
    """Whether a figure is within a range, to the digits that it is written with."""
    unit = 0.51 * 10.0 ** -len(text.partition(".")[2]) + 1e-5 * abs(number(text))
    return low - unit <= number(text) <= (low if high is None else high) + unit


def holds(values, text):
    """Whether each value is the one that is written so."""
    if text[0] in "'\"":
        return (values.astype(str).str.strip().str[:60] == text[1:-1]).to_numpy()
    return np.isclose(values.to_numpy(float), number(text), rtol=1e-5, atol=1e-6)


def verdict(words, values, whole):
    """True or False for a claim about these values of a column; None if it states no figure that is known here.

    `whole` has all the column's values up to the alarm, in every segment.
    """
    present = values.dropna()
    counted = r"([\d,]+) of the last ([\d,]+) rows are (blank|far outside the usual \S+ to \S+,|.+?, a value)"
    if found := re.match(counted, words):
        last, what = whole[-int(number(found[2])) :], found[3]
        if what.startswith("far"):
            low, high = map(number, re.findall(NUMBER + " to " + NUMBER, what.rstrip(","))[0])
            return 0 < number(found[1]) <= ((last < low) | (last > high)).sum()
        hits = last.isna() if what == "blank" else holds(last, what.removesuffix(", a value"))
        return hits.sum() == number(found[1])
    if found := re.match(r"stuck at (?:the new value )?(.+?)(, in \d+ rows)?$", words):
        return len(present) >= 8 and holds(present[:8], found[1]).all()
    if found := re.match(r"blanks \S+ → ([\d.]+)%", words):
        return agrees(found[1], 100 * values.isna().mean())
    if found := re.match(rf"(median|\d+th percentile) \S+ → {NUMBER}(?:,|$)", words.replace(", ", "; ").split(";")[0]):
        level = 0.5 if found[1] == "median" else int(found[1].split("th")[0]) / 100
        near = present.quantile(np.clip([level - 1 / len(present), level + 1 / len(present)], 0, 1))
        return len(present) >= 8 and agrees(found[2], *near)
    if found := re.match(rf"its median was \S+, and now it is {NUMBER}(?: to {NUMBER})?, in", words):
        return agrees(found[1], present.min()) and agrees(found[2] or found[1], present.max())
    if found := re.match(r"share of (?:zeros \()?exactly ([^ )]+)\)? \S+ → ([\d.]+)%", words):
        return agrees(found[2], 100 * holds(present, found[1]).mean()) or agrees(
            found[2], 100 * holds(values, found[1]).mean()
        )
    if found := re.match(r"('.+') has become ('.+')$", words):
        return holds(present, found[2]).any() and not holds(present[-len(present) // 2 :], found[1]).any()
    return None


def verdicts(event, rows):
    """For each line of a break and each of its examples: the claim, and whether the stream's `rows` bear it out."""
    whole = rows[: event.row + 1]
    since = whole[event.onset :]
    for name, label in (event.where or {}).items():
        since = since[since[name] == label]
    for line in event.changes:
        name, _, words = line.partition(": ")
        if name in rows:
            words = re.sub(r", where \w+ is .*", "", words)
            count = int(number(found[1])) if (found := re.search(r", in ([\d,]+) rows?$", words)) else len(since)
            # An event has the earliest onset of its columns, so a column's own rows may begin later.
            starts = range(max(len(since) - count, 0) + 1) if found else range(len(since))
            tried = (verdict(words, since[name][start : start + count], whole[name]) for start in starts)
            yield line, _any(tried)
    for example in event.examples:
        given, values = rows.iloc[example["row"]], example["values"]
        same = [pd.isna(given[k]) if v is None else holds(pd.Series([given[k]]), repr(v))[0] for k, v in values.items()]
        yield example, all(same) and event.onset <= example["row"] <= event.row


def _any(verdicts):
    found = None
    for found in verdicts:
        if found or found is None:
            break
    return found
