"""The monitor on traffic like that of production, beside NannyML. Real data comes from the folder in STREAMOT_DATA."""

import argparse
import json
import os
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
from production import CASES

DATA = common.data("")
#: NannyML judges chunks, and is given this many rows of a fault at most.
CHUNK, SMALL_CHUNK, MOST_ROWS = 5000, 2000, 200_000
# Run by the Python that NANNYML_PYTHON names: its univariate defaults, and for each file the chunks that alert.
NANNYML = """
import json, sys, nannyml, pandas as pd
reference, *streams = (pd.read_parquet(path).drop(columns="ts", errors="ignore") for path in sys.argv[2:])
detector = nannyml.UnivariateDriftCalculator(column_names=list(reference), chunk_size=int(sys.argv[1])).fit(reference)
for rows in streams:
    table = detector.calculate(rows).filter(period="analysis").to_df()
    print(json.dumps({name: table[name].xs("alert", axis=1, level=1).any(axis=1).tolist() for name in reference}))
"""


def ours(name, variant):
    """The false alarms, and for each fault the delays of the events that name it."""
    warnings.simplefilter("ignore")
    case = CASES[name](DATA, variant)
    monitor = case.monitor(variant)
    quiet = sum(event.kind == "drift" for event in monitor.clone().update_many(case.stream))
    return quiet, {fault: (most, case.delays(monitor, fault)) for fault, (_, most, _) in case.faults.items()}


def nannyml(name):
    """Runs of alerting chunks on the quiet stream, and for each fault the rows until its column alerts."""
    case, chunk = CASES[name](DATA), SMALL_CHUNK if name == "census" else CHUNK
    faulty = [rows[start : start + MOST_ROWS] for rows, start in map(case.with_fault, case.faults)]
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{i}.parquet" for i in range(len(faulty) + 2)]
        for path, rows in zip(paths, [case.reference, case.stream, *faulty], strict=True):
            rows.astype(dict.fromkeys(rows.select_dtypes(["str"]), object)).to_parquet(path, index=False)
        command = [os.environ["NANNYML_PYTHON"], "-c", NANNYML, str(chunk), *paths]
        environment = os.environ | {"NML_DISABLE_USAGE_LOGGING": "1"}
        out = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    quiet, *alerts = map(json.loads, out.splitlines())
    alerting = np.any(list(quiet.values()), axis=0)
    runs = np.count_nonzero(np.diff(alerting, prepend=False) & alerting)
    firsts = [each[column] for each, (column, _, _) in zip(alerts, case.faults.values(), strict=True)]
    return int(runs), [f"{chunk * (each.index(True) + 1):,}" if any(each) else "not found" for each in firsts]


def delay(delays):
    return "never" if not delays else f"{delays[0]:,}" + (f" ({len(delays)} events)" if len(delays) > 1 else "")


def lines(variants):
    with ProcessPoolExecutor() as pool:
        results = {name: list(pool.map(ours, [name] * variants, range(variants))) for name in CASES}
        peers = dict(zip(CASES, pool.map(nannyml, CASES), strict=True)) if "NANNYML_PYTHON" in os.environ else {}
    for name, found in results.items():
        for index, (fault, (most, delays)) in enumerate(found[0][1].items()):
            others = "; ".join(delay(each[fault][1]) for _, each in found[1:])
            yield f"{name}: {fault}", f"{most:,}", delay(delays), others, peers[name][1][index] if peers else ""
    for name, found in results.items():
        others = "; ".join(str(quiet) for quiet, _ in found[1:])
        yield f"{name}: false alarms", 1, found[0][0], others, peers[name][0] if peers else ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, default=4, help="seeds or splits of each case")
    options = parser.parse_args()
    common.use_cores(None)
    header = ["Fault", "Wanted", "streamot", "On other seeds or splits", "NannyML"]
    common.show("Rows until the faulty column is named", header, lines(options.variants))
