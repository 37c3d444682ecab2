"""How soon each limit is refused, and whether a huge JSON array is read, under a cap of 4 GB."""

import gzip
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa

sys.path += [str(Path(__file__).parents[1] / each) for each in ("tests", "tests/connectors")]
from test_odd_rows import PAST_A_LIMIT


def huge_workbook(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/workbook.xml", "w") as part,
    ):
        for _ in range(1025):
            part.write(bytes(2**20))


def huge_batch(path):
    """Five columns of 1 GB each, which share their zeros."""
    table, options = pa.table([np.zeros(2**27)] * 5, list("abcde")), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(path, table.schema, options=options) as writer:
        writer.write_table(table)


FILES = PAST_A_LIMIT | {
    "a long line": lambda path: path.write_bytes(gzip.compress(b"x" * 2**24) * 400),
    "an open quote": lambda path: path.write_bytes(
        gzip.compress(b'a,b\n1,2\n1,"') + gzip.compress(b"x\n" * 2**23) * 99
    ),
    "wide CSV": lambda path: path.write_text(("1," * (2**23 - 9) + "1\n") * 3),
    "deep JSON": lambda path: path.write_text('{"a":' * 10**6 + "1" + "}" * 10**6 + "\n"),
    "a huge workbook": huge_workbook,
    "a huge Arrow batch": huge_batch,
    "an array of 112 MiB, which is read": lambda path: path.write_text("[" + '{"a":1},' * (14 * 2**20) + '{"a":1}]'),
}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)


with tempfile.TemporaryDirectory() as folder:
    for name, write in FILES.items():
        write(path := Path(folder, "rows"))
        start = time.monotonic()
        done = subprocess.run(
            [sys.executable, "-m", "streamot", "monitor", path], capture_output=True, text=True, preexec_fn=capped
        )
        words = (done.stdout or done.stderr)[-110:].strip()
        print(f"{time.monotonic() - start:5.1f} s  status {done.returncode}  {name}: {words}")
