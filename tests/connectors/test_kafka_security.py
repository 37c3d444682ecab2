"""Logins, certificates and rights."""

import logging

import numpy as np
import pytest
from broker import PASSWORD, USER
from helpers import numbered, numbers, table, wait_until
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ResourcePattern,
    ResourceType,
    UserScramCredentialUpsertion,
)

import streamot

pytestmark = [pytest.mark.kafka, pytest.mark.xdist_group("kafka")]


def login(broker, path, mechanism="PLAIN", password=PASSWORD):
    path.write_text(
        f"security.protocol=SASL_SSL\nsasl.mechanism={mechanism}\nssl.ca.location={broker.certificate}\n"
        f"sasl.username={USER}\nsasl.password={password}\n"
    )
    return path


@pytest.mark.slow
def test_sasl_over_tls_keeps_its_secret(broker, cli, tmp_path, caplog, random):
    topic, alerts = broker.topic(), broker.topic()
    broker.send(topic, table(random.normal(size=(900, 2)) + 3 * (np.arange(900) > 700)[:, None]).to_pylist())
    config, saved, secure = tmp_path / "client.properties", tmp_path / "saved", f"kafka://{broker.secure_address}"
    saved.mkdir()
    text = (
        f"# a comment\nsecurity.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nssl.truststore.location={broker.certificate}\n"
        f'sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required \\\n  username="{USER}" '
        f'password="{PASSWORD}";\n'
    )
    arguments = ["monitor", f"{secure}/{topic}", "--no-follow", "--warm-up", 500, "--kafka-config", config]
    config.write_text(text)
    with caplog.at_level(logging.DEBUG):
        result = cli(*arguments, "--checkpoint", saved, "--report", saved / "r.html", "--events", f"{secure}/{alerts}")
    assert (result.summary["rows"], result.summary["drifts"]) == (900, 1)
    written = b"".join(path.read_bytes() for path in saved.iterdir()).decode(errors="replace")
    assert PASSWORD not in result.out + result.errors + caplog.text + written

    config.write_text(text.replace(PASSWORD, "wrong-secret"))
    refused = cli(*arguments)
    assert refused.fails_with("password", USER) and "wrong-secret" not in refused.errors
    config.write_text(text.replace("ssl.truststore.location", "#"))
    assert cli(*arguments).fails_with("certificate")


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-256", "SCRAM-SHA-512"])
@pytest.mark.slow
def test_scram(broker, tmp_path, mechanism):
    broker.send(topic := broker.topic(), numbered(0, 10))
    broker.admin.alter_user_scram_credentials([UserScramCredentialUpsertion(USER, mechanism, "salted")])
    url = f"kafka://{broker.secure_address}/{topic}"
    assert numbers(url, kafka_config=login(broker, tmp_path / "right", mechanism, "salted")) == list(range(10))
    if mechanism.endswith("512"):
        with pytest.raises(streamot.InputError, match="password"):
            numbers(url, kafka_config=login(broker, tmp_path / "wrong", mechanism))


@pytest.mark.slow
def test_a_clients_certificate(broker, tmp_path):
    broker.send(topic := broker.topic(), numbered(0, 10))
    url, config = f"kafka://{broker.mutual_address}/{topic}", tmp_path / "client.properties"
    config.write_text(trust := f"security.protocol=SSL\nssl.ca.location={broker.certificate}\n")
    with pytest.raises(streamot.InputError, match=r"(?i)certificate"):
        numbers(url, kafka_config=config)
    librdkafka = f"ssl.certificate.location={broker.certificate}\nssl.key.location={broker.key}"
    for own in (librdkafka, f"ssl.keystore.type=PEM\nssl.keystore.location={broker.folder / 'both.pem'}"):
        config.write_text(trust + own)
        assert numbers(url, kafka_config=config) == list(range(10))


def test_oauth_is_refused_as_unsupported(cli, tmp_path):
    (config := tmp_path / "client.properties").write_text("security.protocol=SASL_SSL\nsasl.mechanism=OAUTHBEARER\n")
    assert cli("monitor", "kafka://127.0.0.1:1/t", "--kafka-config", config).fails_with("OAUTHBEARER is not supported")


def test_a_client_that_may_only_read_the_topic(broker, cli, tmp_path, random):
    broker.send(topic := broker.topic(), table(random.normal(size=(300, 2))).to_pylist())
    rights = [(USER, ResourceType.TOPIC, topic), ("another", ResourceType.GROUP, f"streamot.{topic}")]
    acls = [
        ACL(f"User:{user}", "*", ACLOperation.READ, ACLPermissionType.ALLOW, ResourcePattern(*resource))
        for user, *resource in rights
    ]
    broker.admin.create_acls(acls)
    url = f"kafka://{broker.secure_address}/{topic}"
    options = "--no-follow", "--warm-up", 200, "--kafka-config", login(broker, tmp_path / "client.properties")
    result = wait_until(
        lambda: "no right to the group" in (found := cli("monitor", url, *options)).errors and found, 20
    )
    assert result.summary["rows"] == 300
    quiet = cli("monitor", f"{url}?group=none", *options)
    assert quiet.summary["rows"] == 300 and "group" not in quiet.errors
    assert cli("monitor", url, *options, "--events", url).fails_with("no right to write")
