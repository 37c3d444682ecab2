"""Messages that are decoded together give what they would one by one."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import as_arrow

from streamot.connectors.kafka.decoding import Decoding
from streamot.connectors.kafka.messages import Messages


def stream(*values):
    return as_arrow(pa.Table.from_batches([pa.record_batch({"a": [value]}) for value in values]))


def decoded(values):
    messages = Messages.of(0, np.arange(len(values)), 0, [None] * len(values), values)
    items = [each.item for each in Decoding().decode(messages)]
    return [row for item in items for row in (item["a"].to_pylist() if isinstance(item, pa.Table) else ["bad"])]


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([stream(1), stream(2), stream(3)], [1, 2, 3]),
        ([stream(1, 5), stream(2) + stream(9), stream(3)], [1, 5, 2, 3]),
        ([stream(1), None, stream(3)], [1, "bad", 3]),
        (
            [b'{"a":1}'] * 40 + [b'{"a":2,"s":"x}', b'{y"}', b'{"a":1}', b'{"a":3}{"a":4}'],
            [1] * 40 + ["bad", "bad", 1, "bad"],
        ),
    ],
    ids=["sound", "two batches and two streams", "a tombstone", "faults that cancel in the count"],
)
def test_no_message_runs_into_the_next(values, wanted):
    assert decoded(values) == [row for value in values for row in decoded([value])] == wanted
