"""Time and memory at ten times the rows, columns, labels, keys and reference. Each case has a process of its own."""

import json
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import common
import numpy as np
import pyarrow as pa
import pyarrow.parquet

import streamot
from streamot.cli.main import main

SCRIPT = Path(__file__).resolve()
BASE = {"rows": 100_000, "columns": 8, "labels": 30, "keys": 100, "reference": 20_000}
#: What is measured, and the sizes that it depends on.
CASES = {
    "`fit`, with the clock and the volume": ["columns", "labels", "reference"],
    "`monitor` on that profile, with a report": ["rows", "columns", "labels", "reference"],
    "`monitor --key --expire-after`, with a report": ["rows", "keys"],
    "`compare --standardize`, with a report": ["rows", "columns", "labels"],
    "Reading a Delta table": ["rows"],
    "Reading a JSON array": ["rows"],
    "Reading a workbook of a tenth of the rows": ["rows"],
}


def traffic(count, start, sizes):
    """A row every 30 seconds, with a daily cycle. The last tenth of a stream has moved."""
    random, steps = np.random.default_rng(start), np.arange(start, start + count)
    values = random.normal(np.sin(steps * 2 * np.pi / 2880), 1, (sizes["columns"], count))
    values[0, -count // 10 :] += bool(start)
    labels = np.char.add("label ", random.integers(sizes["labels"], size=count).astype(str))
    return pa.table(
        {"ts": 1_767_571_200 + 30 * steps, "label": labels} | {f"c{i}": each.round(4) for i, each in enumerate(values)}
    )


def prepare(name, sizes):
    """Write the case's files, and return the command's arguments, or a path to read."""
    stream = traffic(sizes["rows"], sizes["reference"], sizes)
    pyarrow.parquet.write_table(traffic(sizes["reference"], 0, sizes), "good")
    fit = ["fit", "good", "-o", "profile", "--time-column", "ts", "--watch-volume"]
    if "--key" in name:
        stream = stream.append_column("key", pa.array(np.arange(len(stream)) % sizes["keys"]))
    pyarrow.parquet.write_table(stream, "today")
    if "fit" in name:
        return fit
    if "profile" in name:
        subprocess.run([sys.executable, "-m", "streamot", *fit], capture_output=True, check=True)
        return ["monitor", "today", "--reference", "profile", "--report", "page"]
    if "--key" in name:
        keys = ["--key", "key", "--expire-after", "7d", "--time-column", "ts"]
        return ["monitor", "today", "--reference", "good", *keys, "--report", "page"]
    if "compare" in name:
        return ["compare", "good", "today", "--standardize", "--ignore", "ts", "--report", "page"]
    if "Delta" in name:
        import deltalake

        deltalake.write_deltalake("table", stream)
    elif "JSON" in name:
        Path("table").write_text(json.dumps(stream.select(range(6)).to_pylist(), separators=(",", ":")))
    else:
        with open("table", "wb") as file:
            stream[: len(stream) // 10].to_pandas().to_excel(file, index=False, engine="openpyxl")
    return ["table"]


def measured(name, sizes):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        out = subprocess.run([sys.executable, SCRIPT, *prepare(name, sizes)], capture_output=True, check=True).stdout
    return "{:.1f} s, {:.0f} MB".format(*map(float, out.split()[-2:]))


def lines():
    for name, dimensions in CASES.items():
        grown = [measured(name, BASE | {each: 10 * BASE[each]}) if each in dimensions else "" for each in BASE]
        yield name, measured(name, BASE), *grown


if __name__ == "__main__" and sys.argv[1:]:
    warnings.simplefilter("ignore")
    seconds, _ = common.timed(lambda: main(sys.argv[1:]) if sys.argv[2:] else sum(map(len, streamot.read(sys.argv[1]))))
    print(seconds, common.peak_megabytes())
elif __name__ == "__main__":
    subprocess.run([sys.executable, "-m", "streamot", "compile"], capture_output=True, check=True)
    common.show_machine()
    common.show(f"From {BASE}, imports included", ["What", "Base", *(f"10 × {each}" for each in BASE)], lines())
