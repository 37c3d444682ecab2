"""Connecting: client properties in, a client or a clear error out."""

import logging
import os
import re
import ssl
from collections.abc import Callable
from typing import Any

from kafka.errors import KafkaError

from streamot.errors import InputError, warn

from ..files.text import whole_lines
from .address import Address

#: How long a first connection may take.
CONNECT_MS = 5000
_NAMES = {
    "client.id": "client_id",
    "client.rack": "client_rack",
    "security.protocol": "security_protocol",
    "sasl.mechanism": "sasl_mechanism",
    "sasl.mechanisms": "sasl_mechanism",
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "sasl.kerberos.service.name": "sasl_kerberos_service_name",
}


class _Secret(str):
    """kafka-python logs its settings at the debug level."""

    def __repr__(self) -> str:
        return "'***'"


def read_properties(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    """Settings for kafka-python from a file in the style of the Java client or of librdkafka."""
    if path is None:
        return {}
    try:
        with open(path, "rb") as file:
            lines = b"".join(whole_lines(file, str(path), None)).splitlines()
    except (OSError, InputError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"cannot read the Kafka properties in {path}: {cause}") from None
    text = re.sub(r"\\\n[ \t]*", "", b"\n".join(lines).decode())
    given = dict(re.findall(r"(?m)^[ \t]*([a-z][a-z0-9]*(?:\.[a-z0-9]+)+)[ \t]*[=:][ \t]*(.*?)[ \t]*$", text))
    if not given:
        raise InputError(f"{path}: found no properties, such as security.protocol=SSL")
    given = {name: re.sub(r"\\([\\:= #!])", r"\1", value) for name, value in given.items()}
    login = re.findall(r"""(username|password)\s*=\s*(["'])((?:\\.|(?!\2).)*)\2""", given.pop("sasl.jaas.config", ""))
    given |= {f"sasl.{name}": re.sub(r"\\(.)", r"\1", value) for name, _, value in login}
    settings: dict[str, Any] = {_NAMES[name]: given.pop(name) for name in list(given) if name in _NAMES}
    for name in ("security_protocol", "sasl_mechanism"):
        if name in settings:
            settings[name] = settings[name].upper()
    if "sasl_plain_password" in settings:
        settings["sasl_plain_password"] = _Secret(settings["sasl_plain_password"])
    protocol = settings.get("security_protocol", "PLAINTEXT")
    if protocol not in ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"):
        raise InputError(f"{path}: security.protocol must be PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL")
    complete = settings.keys() >= {"sasl_mechanism", "sasl_plain_username", "sasl_plain_password"}
    if protocol.startswith("SASL") and not complete and settings.get("sasl_mechanism") != "GSSAPI":
        raise InputError(f"{path}: SASL needs sasl.mechanism, and a username and password")
    if protocol.endswith("SSL"):
        settings |= _tls(given, path)
    if unused := given.keys() - {"bootstrap.servers"}:
        warn(f"{path}: not using {', '.join(sorted(unused))}")
    return settings


def _tls(given: dict[str, str], path: str | os.PathLike[str]) -> dict[str, Any]:
    """Take the TLS properties out of `given`."""
    if {given.pop(f"ssl.{store}.type", "PEM").upper() for store in ("truststore", "keystore")} != {"PEM"}:
        raise InputError(f"{path}: Python cannot read JKS or PKCS12 stores; export them as PEM")
    authority = given.pop("ssl.ca.location", None) or given.pop("ssl.truststore.location", None)
    own = given.pop("ssl.certificate.location", None) or given.pop("ssl.keystore.location", None)
    try:
        context = ssl.create_default_context(cafile=authority)
        if own:
            context.load_cert_chain(own, given.pop("ssl.key.location", None), given.pop("ssl.key.password", ""))
    except OSError as error:
        raise InputError(f"{path}: cannot load the certificates, which must be PEM files: {error}") from None
    context.check_hostname = given.pop("ssl.endpoint.identification.algorithm", "https").lower() == "https"
    return {"ssl_context": context, "ssl_check_hostname": context.check_hostname}


class _LastComplaint(logging.Handler):
    """kafka-python raises only a timeout; the cause is in its log."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        found = re.search(r"failed: (.*) \(backoff", record.getMessage())
        # An answer from the broker says more than a later attempt that was cut short.
        answered = "Authentication" in self.cause or "SSL" in self.cause
        if found and not answered and not (self.cause and "Timeout" in found[1]):
            self.cause = found[1]


def connect(client: Callable[..., Any], address: Address, properties: dict[str, Any], **settings: Any) -> Any:
    if "sasl_plain_password" in properties:
        # At the debug level these log every byte sent, the login included.
        for wire in map(logging.getLogger, ("kafka.net", "kafka.protocol")):
            wire.setLevel(max(wire.getEffectiveLevel(), logging.INFO))
    logger, complaint = logging.getLogger("kafka.net.manager"), _LastComplaint()
    logger.addHandler(complaint)
    common = {
        "bootstrap_servers": address.servers,
        "bootstrap_timeout_ms": CONNECT_MS,
        "reconnect_backoff_max_ms": 2000,
        "allow_auto_create_topics": False,
        "client_id": "streamot",
        "metrics_enabled": False,
    }
    try:
        connected = client(**common | properties | settings)
    except (KafkaError, ValueError, OSError) as error:
        cause, servers = complaint.cause or str(error), ",".join(address.servers)
        user = properties.get("sasl_plain_username")
        if "Authentication" in cause:
            raise InputError(f"Kafka at {servers} refused the username or password of {user!r}") from None
        # A broker hangs up as it refuses a login, and the client may see that before the refusal.
        if "disconnected" in cause:
            login = f"the username and password of {user!r}, and " if user else ""
            cause = f"it hung up; check {login}security.protocol"
        raise InputError(f"cannot connect to Kafka at {servers}: {cause}") from None
    finally:
        logger.removeHandler(complaint)
    # kafka-python 3.0 does not hand this setting on, and would create a topic whose name is mistyped.
    for name in ("_cluster", "_metadata"):
        getattr(getattr(connected, name, None), "config", {})["allow_auto_create_topics"] = False
    return connected


def no_such_topic(address: Address) -> InputError:
    return InputError(f"Kafka at {','.join(address.servers)} has no topic {address.topic!r} that this client may use")
