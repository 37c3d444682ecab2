"""What Prometheus sees, and what the alert rules make of it."""

import json
import subprocess
from pathlib import Path

from broker import free_ports
from conftest import require
from helpers import scrape, wait_until
from test_sources import ROWS


def test_metrics_and_counters_that_start_anew(spawn, tmp_path):
    [port], name = free_ports(1), 'a"} 1\nevil{b="\\'
    arguments = "monitor", "-", "--metrics-port", port, "--checkpoint", tmp_path, "--on-error", "skip", "--warm-up", 500
    rows = [json.dumps({name: a + 4 * (i > 600), "b": b}) for i, (a, b, _) in enumerate(ROWS.tolist())]
    for lines, drifts in ((rows, 1), (rows[-50:], 0)):
        process = spawn(*arguments)
        process.stdin.write("\n".join([*lines, "{oops\n"]).encode())
        process.stdin.flush()
        samples = wait_until(lambda: (found := scrape(port)).get("streamot_skipped_rows_total") and found)
        assert (samples["streamot_rows_total"], samples["streamot_drifts_total"]) == (len(lines), drifts)
        assert (
            samples["streamot_in_drift"] == samples["streamot_skipped_rows_total"] == samples["streamot_source_up"] == 1
        )
        assert samples["streamot_column_distance", name] > 2 > samples["streamot_column_distance", "b"]
        assert samples["streamot_distance"] > 2 and samples["streamot_checkpoint_age_seconds"] >= 0
        process.communicate()


def test_the_alert_rules():
    require("promtool")
    done = subprocess.run(
        ["promtool", "test", "rules", "alerts_test.yml"], cwd=Path(__file__).parent, capture_output=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
