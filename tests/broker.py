"""One Apache Kafka node on loopback. Run this file, or `make kafka`, to have one to try things with."""

import json
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import closing, suppress
from pathlib import Path

from jars import jars
from kafka import KafkaAdminClient, KafkaProducer
from kafka.admin import NewTopic

VERSION = "4.3.1"
USER, PASSWORD = "monitor", "only-for-tests"


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


class Broker:
    """`address` takes plain connections, and `secure_address` SASL over TLS with `certificate`."""

    def __init__(self, folder, port=None):
        self.folder, self.certificate = Path(folder), Path(folder, "certificate.pem")
        plain, secure, controller = free_ports(3)
        self.address, self.secure_address = f"127.0.0.1:{port or plain}", f"127.0.0.1:{secure}"
        self._java = [
            "java",
            "-Xmx512m",
            "-XX:TieredStopAtLevel=1",
            "-cp",
            f"{jars('org.apache.kafka', 'kafka_2.13', VERSION)}/*",
        ]
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        self._call([*request.split(), "-keyout", "key.pem", "-out", self.certificate])
        (self.folder / "both.pem").write_text((self.folder / "key.pem").read_text() + self.certificate.read_text())
        listeners = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure_address}"
        login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "advertised.listeners": listeners,
            "log.dirs": self.folder / "data",
            "log.retention.ms": -1,
            "log.cleaner.dedupe.buffer.size": 2**22,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.min.isr": 1,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "both.pem",
        }
        (self.folder / "server.properties").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        self._call(
            [
                *self._java,
                "kafka.tools.StorageTool",
                "format",
                "-t",
                "streamot-test-clusterA",
                "-c",
                "server.properties",
            ]
        )

    def _call(self, command):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        with (self.folder / "log").open("a") as log:
            command = [*self._java, "kafka.Kafka", "server.properties"]
            self._process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        try:
            self.admin = KafkaAdminClient(
                bootstrap_servers=self.address, bootstrap_timeout_ms=90_000, reconnect_backoff_max_ms=300
            )
        except Exception as error:
            self._process.kill()
            raise RuntimeError((self.folder / "log").read_text()) from error

    def stop(self):
        self.admin.close()
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(30)
        self._process.kill()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def topic(self, partitions=1, name=None):
        name = name or f"t{uuid.uuid4().hex[:8]}"
        self.admin.create_topics([NewTopic(name, partitions, 1)], wait_for_metadata=True)
        return name

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def producer(self, **settings):
        return KafkaProducer(bootstrap_servers=self.address, linger_ms=20, batch_size=2**17, **settings)

    def send(self, topic, values, partition=lambda i: 0, first=0, **settings):
        """Message i goes to `partition(i)`, at a timestamp that follows from i."""
        with closing(self.producer(**settings)) as producer:
            for i, value in enumerate(values, first):
                data = value if isinstance(value, bytes | None) else json.dumps(value).encode()
                last = producer.send(topic, data, b"key", partition=partition(i), timestamp_ms=1_700_000_000_000 + i)
            producer.flush()
            last.get()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder, Broker(folder, 9092) as broker, suppress(KeyboardInterrupt):
        print(f"Kafka {VERSION} is at {broker.address}. Ctrl-C stops it and removes its data.")
        while True:
            time.sleep(3600)
