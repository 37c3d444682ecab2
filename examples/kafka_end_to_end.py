"""A producer, a monitor and a consumer of its events. Start a broker first, with `make kafka`."""

import json
import random
import subprocess
import sys
import tempfile
import uuid
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.admin import NewTopic

server = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092"
orders, alerts = (f"{name}-{uuid.uuid4().hex[:6]}" for name in ("orders", "alerts"))
with closing(KafkaAdminClient(bootstrap_servers=server)) as admin:
    admin.create_topics([NewTopic(orders, 3, 1), NewTopic(alerts, 1, 1)], wait_for_metadata=True)

with tempfile.TemporaryDirectory() as state:
    command = f"monitor kafka://{server}/{orders} --events kafka://{server}/{alerts} --warm-up 3000 --checkpoint"
    monitor = subprocess.Popen([sys.executable, "-m", "streamot", *command.split(), state], stdout=subprocess.DEVNULL)
    try:
        random.seed(0)
        with closing(KafkaProducer(bootstrap_servers=server)) as producer:
            for n in range(6000):
                order = {"price": random.gauss(41 if n < 5000 else 47, 4), "buyer": {"country": random.choice("ABC")}}
                producer.send(orders, json.dumps(order).encode())

        settings = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 120_000}
        with closing(KafkaConsumer(alerts, bootstrap_servers=server, **settings)) as consumer:
            # Delivery is at least once: a real consumer drops ids that it has already seen.
            event = json.loads(next(consumer).value)
            print(event["id"], event["event"], "at row", event["row"], event["changes"])
    finally:
        monitor.terminate()
        monitor.wait()
