"""Gross faults in four real streams, beside NannyML. The data comes from the folder in STREAMOT_DATA."""

import json
import os
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

import common
import numpy as np
import pandas as pd
from outages import TABLES, Score, Year, marked_windows

DATA = common.data("")
PLACES = 8
# Run by the Python that NANNYML_PYTHON names: its univariate defaults, and for each file the chunks that alert.
NANNYML = """
import json, sys, nannyml, pandas as pd
reference, *streams = map(pd.read_parquet, sys.argv[2:])
for rows in streams:
    detector = nannyml.UnivariateDriftCalculator(column_names=list(rows), chunk_size=int(sys.argv[1])).fit(reference)
    table = detector.calculate(rows).filter(period="analysis").to_df()
    alerts = {name: table[name].xs("alert", axis=1, level=1).fillna(False).any(axis=1).tolist() for name in rows}
    print(json.dumps(alerts))
"""


def nannyml(year):
    """A fault fills two chunks. It is found if its column alerts in one where, untouched, it does not.

    NannyML names no segments, and is not asked to. An alarm is a column that begins to alert.
    """
    pieces = [year.stream[start : start + year.length] for start in year.starts(PLACES)]
    faulty = [pd.concat([fault.put_into(piece)[[fault.column]] for piece in pieces]) for fault in year.faults]
    with tempfile.TemporaryDirectory() as folder:
        tables = [year.reference, year.stream, pd.concat(pieces), *faulty]
        paths = [f"{folder}/{place}.parquet" for place in range(len(tables))]
        for path, rows in zip(paths, tables, strict=True):
            rows = rows.drop(columns="ts", errors="ignore")
            rows.astype(dict.fromkeys(rows.select_dtypes(["str"]), object)).to_parquet(path, index=False)
        command = [os.environ["NANNYML_PYTHON"], "-c", NANNYML, str(year.length // 2), *paths]
        environment = os.environ | {"NML_DISABLE_USAGE_LOGGING": "1"}
        out = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    whole, sound, *spoilt = map(json.loads, out.splitlines())
    during = np.array([each[fault.column] for each, fault in zip(spoilt, year.faults, strict=True)])
    anyway, alerting = np.array([sound[fault.column] for fault in year.faults]), np.array(list(whole.values()))
    found, in_alert = (int(each.reshape(-1, 2).any(axis=1).sum()) for each in (during & ~anyway, during))
    alarms = int((np.diff(alerting, prepend=False) & alerting).any(axis=0).sum())
    return Score(PLACES * len(year.faults), found, 0, alarms, alerting.any(axis=0).mean()), in_alert


def lines(name):
    warnings.simplefilter("ignore")
    year = Year(DATA, name)
    scores = {f"alerts={alerts}": (year.score(PLACES, alerts), "") for alerts in ("breaks", "all")}
    if "NANNYML_PYTHON" in os.environ:
        scores["NannyML"] = nannyml(year)
    return [
        (name, who, f"{s.found} of {s.tried}", in_alert, "" if in_alert else s.ended, s.alarms, f"{s.in_alarm:.0%}")
        for who, (s, in_alert) in scores.items()
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.use_cores(None)
    header = ["Stream", "Monitor", "Faults found", "In alert, new or not", "Ended", "Alarms", "Rows in alarm"]
    with ProcessPoolExecutor() as pool:
        common.show("On call", header, [line for each in pool.map(lines, TABLES) for line in each])
    print("\nNAB: {} of {} marked windows, and {} alarms elsewhere".format(*marked_windows(DATA)))
