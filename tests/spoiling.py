"""Rows in each format that we parse, ways to spoil one, and what a model would read in them."""

import io
import json

import fastavro
import numpy as np
import pyarrow as pa

from streamot.connectors.files.formats import read_stream
from streamot.connectors.files.text import TextOptions
from streamot.connectors.kafka.decoding import Decoding
from streamot.connectors.kafka.messages import Messages
from streamot.tables.values import is_list, plain, to_labels

ODD_JSON = [
    *[
        b'""',
        b"[]",
        b"{}",
        b"null",
        b"true",
        b'"x"',
        b"1.5",
        b"[1,2]",
        b'{"age":"old"}',
        b'{"age":{"years":3}}',
        b"[{}]",
    ],
    *[b"Inf", b"-NaN", b"NaN", b"-Infinity", b"1e999", b"18446744073709551615", b'"\\ud83d"', b'{"\\ud83d":1}'],
    *[
        b"[" * 40 + b"]" * 40,
        b'["2026-01-05"]',
        b'"2026-01-05"',
        b'"2026-01-05T10:00:00Z"',
        b'"\xff"',
        b'1,"user.age":2',
    ],
]
ODD_CELLS = ['"3,4"', '"1.234,5"', "1.5", "1.234.567", '"1,234"', "x", "", '"a\nb"', "1;2,3", "5-", '"3,4",5', "é"]


def records(random, count):
    return [
        {
            "n": 2**53 + 1 + 2 * n,
            "price": round(float(random.uniform(1, 2)), 3),
            "user": {"age": int(random.integers(90))},
            "day": f"2026-01-{1 + n % 28:02}",
            "days": ["2026-01-05"],
            "point": [n, 0.5],
        }
        for n in range(count)
    ]


def spoilt_json(random, record):
    name, odd = random.choice(list(record)), ODD_JSON[random.integers(len(ODD_JSON))]
    return json.dumps(record | {name: "?"}).encode().replace(b'"?"', odd)


def as_read(items):
    """For each record, its values as text without the blanks; or None for a bad one."""
    rows = []
    for item in items:
        if not isinstance(item, pa.Table):
            rows.append(None)
            continue
        columns = {name: _texts(plain(item[name])) for name in item.column_names}
        rows += [{name: each[row] for name, each in columns.items() if each[row]} for row in range(len(item))]
    return rows


def _texts(column):
    if is_list(column):
        column = pa.array([None if each is None else str(each) for each in column.to_pylist()], pa.string())
    # A list may have become text, and whole numbers in it floats.
    tidy = str.maketrans("", "", "'\" ")
    return [
        each and each.translate(tidy).replace(".0,", ",").replace(".0]", "]") for each in to_labels(column).to_pylist()
    ]


class _Trickle(io.RawIOBase):
    def __init__(self, data, size):
        self.data, self.size = io.BytesIO(data), size

    def readable(self):
        return True

    def readinto(self, buffer):
        return self.data.readinto(memoryview(buffer)[: self.size])


def from_file(data, size=2**20):
    return as_read(read_stream(io.BufferedReader(_Trickle(data, size)), "file", TextOptions()))


def decoded(values, size=10**6, keys=None, **options):
    decoding, keys = Decoding(**options), keys or [None] * len(values)
    messages = Messages.of(0, np.arange(len(values)), 0, keys, values)
    return [
        each.item for start in range(0, len(values), size) for each in decoding.decode(messages[start : start + size])
    ]


def framed(schema, value, header=b"\0\0\0\0\1"):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, value)
    return header + out.getvalue()
