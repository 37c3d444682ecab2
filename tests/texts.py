"""Streams of real texts, with changes of topic and of form."""

import numpy as np
import pandas as pd

import streamot

OFF_TOPIC = ["travel", "kitchen_and_dining", "auto_and_commute"]
#: A change begins after so many rows of the stream.
START = 500


def split(rows, seed, size=5000):
    rows = rows.sample(frac=1, random_state=seed, ignore_index=True)
    return rows[:size], rows[size:].reset_index(drop=True)


def mixed(stream, others, share, seed):
    """From START on, this share of the rows are some of the others."""
    random = np.random.default_rng(seed)
    places = np.flatnonzero((random.random(len(stream)) < share) & (stream.index >= START))
    drawn = others.sample(len(places), replace=len(places) > len(others), random_state=seed)
    return pd.concat([stream.drop(index=places), drawn.set_index(places)]).sort_index()


def reformed(stream, change):
    return stream.assign(text=stream.text.mask(stream.index >= START, change(stream.text)))


def in_conversations(rows, seed):
    """Runs of about six texts, each on one intent."""
    random, runs = np.random.default_rng(seed), []
    for _, own in rows.sample(frac=1, random_state=seed).groupby("label"):
        runs += np.split(own.index.to_numpy(), np.flatnonzero(random.random(len(own)) < 1 / 6))
    return rows.loc[np.concatenate([runs[each] for each in random.permutation(len(runs))])].reset_index(drop=True)


def text_monitor(reference, seed=0, **options):
    return streamot.DriftMonitor(reference[["text"]], seed=seed, text=["text"], **options)


def first_alarm(monitor, rows):
    """The first after START, and its delay; or None and infinity."""
    monitor = monitor.clone()
    for start in range(0, len(rows), 1000):
        for event in monitor.update_many(rows[start : start + 1000]):
            if event.kind == "drift" and event.row >= START:
                return event, event.row + 1 - START
    return None, np.inf
