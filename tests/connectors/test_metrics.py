"""What Prometheus sees, and what the alert rules make of it."""

import json
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from broker import free_ports
from conftest import require
from helpers import scrape, table, wait_until
from test_sources import ROWS

import streamot
from streamot.connectors.sinks.prometheus import MOST_KEYS


@pytest.mark.slow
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


def test_a_break_that_is_over_before_any_scrape_pages(tmp_path, random):
    require("promtool")
    [port], rows, scraped = free_ports(1), random.normal(size=(9000, 1)), {}
    rows[3000:3500] += 9

    def batches():
        yield table(rows)
        yield table(rows[:0])
        scraped.update(scrape(port))

    streamot.run(batches(), streamot.DriftMonitor(seed=0, alerts="breaks"), f"prometheus://127.0.0.1:{port}")
    series = [{"series": name, "values": f"{value:f}x2"} for name, value in scraped.items() if "break" in name]
    alert = {"exp_annotations": {"summary": " has or just had a broken column; its report shows which"}}
    check = {"eval_time": "1m", "alertname": "DataBroken", "exp_alerts": [alert]}
    rules = str(Path(__file__).parents[2] / "examples" / "alerts.yml")
    test = {"rule_files": [rules], "tests": [{"interval": "1m", "input_series": series, "alert_rule_test": [check]}]}
    (tmp_path / "test.yml").write_text(json.dumps(test))
    done = subprocess.run(["promtool", "test", "rules", tmp_path / "test.yml"], capture_output=True)
    assert scraped["streamot_in_break"] == 0 and done.returncode == 0, done.stdout + done.stderr


@pytest.mark.kafka
@pytest.mark.xdist_group("kafka")
@pytest.mark.slow
def test_each_query_of_the_dashboard_on_a_real_prometheus(broker, spawn, tmp_path, random):
    require("prometheus")
    count = np.arange(12_000)
    rows = pa.table({"a": random.normal(size=12_000) + 3 * (count > 9000) * (count % 150 == 149), "shop": count % 150})
    broker.send(topic := broker.topic(), rows.to_pylist(), time=lambda i: 10 * i)
    pq.write_table(table(random.normal(size=(2000, 1))), tmp_path / "good")
    url, (plain, keyed, port) = broker.url(topic), free_ports(3)
    volume = "--time-column", "ts", "--watch-volume", "--warm-up", 5000, "--checkpoint", tmp_path / "saved"
    spawn("monitor", f"{url}?timestamp=ts", *volume, "--metrics-port", plain)
    spawn("monitor", url, "--key", "shop", "--reference", tmp_path / "good", "--metrics-port", keyed)
    jobs = [
        {"job_name": f"at{each}", "static_configs": [{"targets": [f"127.0.0.1:{each}"]}]} for each in (plain, keyed)
    ]
    (tmp_path / "config").write_text(json.dumps({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}))

    def answer(query):
        query = urlencode({"query": query.replace("$job", ".+").replace("$__rate_interval", "1m")})
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/api/v1/query?{query}") as response:
            return json.load(response)["data"]["result"]

    panels = json.loads((Path(__file__).parents[2] / "examples" / "grafana.json").read_text())["panels"]
    targets = [target for panel in panels for target in panel["targets"]]
    command = ["prometheus", "--config.file=config", f"--web.listen-address=127.0.0.1:{port}", "--log.level=error"]
    with subprocess.Popen(command, cwd=tmp_path) as server:
        try:
            wait_until(lambda: time.sleep(0.5) or len(answer("streamot_rows_total == 12000") or ()) == 2)
            for target in targets:
                [first, *_] = wait_until(lambda target=target: time.sleep(0.05) or answer(target["expr"]), 10)
                assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= first["metric"].keys()
            assert [each["metric"]["key"] for each in answer("streamot_key_in_drift == 1")] == ["149"]
            assert len(answer("streamot_key_distance")) == MOST_KEYS < 150 and len(targets) > 10
        finally:
            server.kill()
    for each, verdict in ((plain, "12,000 rows from"), (keyed, "1 of 150 keys in drift")):
        assert verdict in urlopen(f"http://127.0.0.1:{each}/report").read().decode()
