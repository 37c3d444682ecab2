"""Mangled input for the parsers of JSON, CSV and Kafka's batches. None may crash, hang, or lose a row.

The argument is the seconds for each.
"""

import json
import signal
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecordBatchBuilder

from streamot import InputError
from streamot.connectors.kafka.messages import unpack

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from spoiling import ODD_JSON, as_read, decoded, from_file, records

PIECES = [*(bytes([each]) for each in b'{}[]",:\\ .-e0;\t\0\xff\xc3'), *ODD_JSON]
#: A batch's records come after a header of so many bytes.
BATCH_HEADER = 61


def mangled(random, data, pieces=PIECES):
    for _ in range(random.integers(1, 4)):
        start = random.integers(len(data) + 1)
        data = (
            data[:start]
            + pieces[random.integers(len(pieces))] * random.integers(2)
            + data[start + random.integers(3) :]
        )
    return data


def fuzz_json(random):
    lines = [json.dumps(each if random.integers(9) else {"n": 1}).encode() for each in records(random, 40)]
    lines = (
        [json.dumps({k: v for k, v in json.loads(each).items() if k not in ("n", "days")}).encode() for each in lines]
        if random.integers(2)
        else lines
    )
    wanted, place = as_read(decoded(lines)), random.integers(40)
    lines[place] = mangled(random, lines[place])
    found = as_read(decoded(lines))
    assert found[:place] + found[place + 1 :] == wanted[:place] + wanted[place + 1 :], lines[place]
    assert (found[place] is None) == (as_read(decoded([lines[place], b"junk"]))[0] is None), lines[place]
    try:
        whole = from_file(b"[" + b",".join(lines) + b"]", random.integers(50, 9999))
    except InputError:
        return
    assert None in whole or len(whole) >= 40 or not lines[place].endswith(b"}") or not lines[place].startswith(b"{"), (
        lines[place]
    )


def fuzz_csv(random):
    lines = [b"n,price,note", *(b'%d,%.3f,"a, b"' % (n, random.uniform(1, 2)) for n in range(40))]
    wanted, place = from_file(b"\n".join(lines)), random.integers(40)
    lines[place + 1] = mangled(random, lines[place + 1])
    try:
        found = from_file(b"\n".join(lines), random.integers(50, 9999))
    except InputError:
        return
    # A quote that is left open takes the following lines into its cell, as CSV has it.
    lost = [row for row in wanted[:place] + wanted[place + 1 :] if row not in found]
    assert not lost or (
        lines[place + 1].count(b'"') != 2 or (not lines[place + 1].endswith(b',"a, b"') and len(lost) < 2)
    ), lines[place + 1]


def fuzz_batches(random):
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**20)
    values = [random.bytes(random.integers(200)) for _ in range(20)]
    for offset, value in enumerate(values):
        builder.append(offset, 1000 + offset, b"key", value, [("name", b"value")])
    data = bytes(builder.build())[BATCH_HEADER:]
    for body in (data, mangled(random, data, [random.bytes(1), b"\xff" * 9, b"\1"])):
        try:
            messages = unpack(0, [SimpleNamespace(value=body, key=(20, 0, 1000, 1), offset=0, timestamp=0)])
        except CorruptRecordError:
            assert body != data
        else:
            messages.values.validate(full=True)
            assert len(messages) == 20 and (body != data or messages.values.to_pylist() == values)


warnings.simplefilter("ignore")
for fuzz in (fuzz_json, fuzz_csv, fuzz_batches):
    end, count = time.monotonic() + float(sys.argv[1] if sys.argv[1:] else 180), 0
    while time.monotonic() < end:
        signal.alarm(30)
        fuzz(np.random.default_rng(count))
        count += 1
    print(f"{fuzz.__name__}: {count:,} inputs")
