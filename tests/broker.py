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

VERSION = "4.3.1"
USER, PASSWORD = "monitor", "only-for-tests"
START = 1_700_000_000_000


def free_ports(count):
    sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in sockets]
    for each in sockets:
        each.close()
    return ports


class Broker:
    """`address` takes plain connections, `secure_address` SASL over TLS, and `mutual_address` a client's certificate.

    Server and client share one `certificate`, with its `key`. A broker may join the cluster of a `first` one.
    """

    def __init__(self, folder, port=None, first=None, node=1):
        self.folder, self.certificate, self.key = Path(folder), Path(folder, "certificate.pem"), Path(folder, "key.pem")
        self.folder.mkdir(exist_ok=True)
        plain, secure, mutual, controller = (f"127.0.0.1:{number}" for number in free_ports(4))
        self.address, self.secure_address, self.mutual_address = f"127.0.0.1:{port}" if port else plain, secure, mutual
        self.controller = first.controller if first else controller
        self.java = [
            "java",
            "-Xmx512m",
            "-XX:TieredStopAtLevel=1",
            "-cp",
            f"{jars('org.apache.kafka', 'kafka_2.13', VERSION)}/*",
        ]
        request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
        self._call([*request.split(), "-keyout", self.key, "-out", self.certificate])
        (self.folder / "both.pem").write_text(self.key.read_text() + self.certificate.read_text())
        listeners = f"PLAINTEXT://{self.address},SASL_SSL://{secure},SSL://{mutual}"
        security = "org.apache.kafka.common.security"
        settings = {
            "process.roles": "broker" if first else "broker,controller",
            "node.id": node,
            "controller.quorum.voters": f"1@{self.controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": listeners if first else f"{listeners},CONTROLLER://{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL,CONTROLLER:PLAINTEXT",
            "advertised.listeners": listeners,
            "log.dirs": self.folder / "data",
            "log.retention.ms": -1,
            "log.cleaner.dedupe.buffer.size": 2**22,
            "log.cleaner.backoff.ms": 300,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.min.isr": 1,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f'{security}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
            ),
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{security}.scram.ScramLoginModule required;",
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{security}.scram.ScramLoginModule required;",
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "both.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificate,
        }
        (self.folder / "server.properties").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        storage = "kafka.tools.StorageTool format -t streamot-test-clusterA -c server.properties"
        self._call([*self.java, *storage.split()])

    def _call(self, command):
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        with (self.folder / "log").open("a") as log:
            command = [*self.java, "kafka.Kafka", "server.properties"]
            self._process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        try:
            self.admin = KafkaAdminClient(
                bootstrap_servers=self.address, bootstrap_timeout_ms=90_000, reconnect_backoff_max_ms=300
            )
        except Exception as error:
            self._process.kill()
            raise RuntimeError((self.folder / "log").read_text()) from error

    def stop(self, signal=signal.SIGTERM):
        self.admin.close()
        self._process.send_signal(signal)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(30)
        self._process.kill()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def topic(self, partitions=1, name=None, replicas=lambda partition: [1], configs=None):
        name = name or f"t{uuid.uuid4().hex[:8]}"
        layout = {"assignments": {number: replicas(number) for number in range(partitions)}, "configs": configs or {}}
        self.admin.create_topics({name: layout}, wait_for_metadata=True)
        return name

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def producer(self, **settings):
        return KafkaProducer(bootstrap_servers=self.address, linger_ms=20, batch_size=2**17, **settings)

    def send(self, topic, values, partition=lambda i: 0, first=0, key=lambda i: b"key", time=lambda i: i, **settings):
        """Message i goes to `partition(i)`, at `time(i)` milliseconds from a fixed start."""
        with closing(self.producer(**settings)) as producer:
            for i, value in enumerate(values, first):
                data = value if isinstance(value, bytes | None) else json.dumps(value).encode()
                last = producer.send(topic, data, key(i), partition=partition(i), timestamp_ms=START + time(i))
            producer.flush()
            last.get()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder, Broker(folder, 9092) as broker, suppress(KeyboardInterrupt):
        print(f"Kafka {VERSION} is at {broker.address}. Ctrl-C stops it and removes its data.")
        while True:
            time.sleep(3600)
