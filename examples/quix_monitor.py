"""Monitor each shop's orders with Quix Streams. Start a broker first, with `make kafka`."""

import json
import sys
import tempfile
import uuid

import numpy as np
from quixstreams import Application

import streamot
from streamot.connectors.quix import drift_events

server, name = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092", f"orders-{uuid.uuid4().hex[:6]}"
random = np.random.default_rng(0)
monitor = streamot.DriftMonitor({"price": random.normal(41, 4, 3000)}, seed=0)

with tempfile.TemporaryDirectory() as state:
    app = Application(server, consumer_group=name, auto_offset_reset="earliest", state_dir=state)
    orders = app.topic(name, key_deserializer="str")
    with app.get_producer() as producer:
        for shop, mean in [("north", 41), ("south", 47)] * 200:
            producer.produce(name, json.dumps({"price": random.normal(mean, 4)}), shop)

    events = drift_events(app.dataframe(orders), monitor)
    events.update(lambda event, shop, *_: print(shop, event["event"], event["changes"]), metadata=True)
    app.run(timeout=4)
