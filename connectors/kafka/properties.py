"""A file of client properties, in the style of the Java client or of librdkafka."""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Any

from streamot.errors import InputError, warn

from ..files.text import whole_lines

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
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "GSSAPI")
_REGISTRY = "schema.registry."


class _Secret(str):
    """A string that hides itself in `repr`, because kafka-python logs its settings at the debug level."""

    def __repr__(self) -> str:
        return "'***'"


@dataclass(frozen=True)
class Properties:
    """The settings for kafka-python's `client`, and the schema registry's address, "user:password" and TLS context."""

    client: dict[str, Any] = field(default_factory=dict)
    registry: str | None = field(default=None, repr=False)
    registry_login: str | None = field(default=None, repr=False)
    registry_tls: ssl.SSLContext | None = None


def read_properties(path: str | os.PathLike[str] | None) -> Properties:
    if path is None:
        return Properties()
    given = _read(path)
    registry = {name.removeprefix(_REGISTRY): given.pop(name) for name in list(given) if name.startswith(_REGISTRY)}
    registry |= {name: given.pop(name) for name in list(given) if name.startswith("basic.auth.")}
    properties = Properties(
        _client_settings(given, path),
        registry.pop("url", None),
        registry.pop("basic.auth.user.info", None),
        _tls(registry, path) if any(name.startswith("ssl.") for name in registry) else None,
    )
    registry.pop("basic.auth.credentials.source", None)
    if unused := given.keys() - {"bootstrap.servers"} | {_REGISTRY + name for name in registry}:
        warn(f"{path}: not using {', '.join(sorted(unused))}")
    return properties


def _read(path: str | os.PathLike[str]) -> dict[str, str]:
    try:
        with open(path, "rb") as file:
            lines = b"".join(whole_lines(file, str(path), None)).splitlines()
    except (OSError, InputError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"cannot read the Kafka properties in {path}: {cause}") from None
    text = re.sub(r"\\\n[ \t]*", "", b"\n".join(lines).decode())
    given = re.findall(r"(?mi)^[^\S\n]*([a-z][a-z0-9]*(?:\.[a-z0-9]+)+)(?:[^\S\n]*[=:]|[^\S\n])(.*)$", text)
    if not given:
        raise InputError(f"{path}: found no properties, such as security.protocol=SSL")
    return {name.lower(): re.sub(r"\\([\\:= #!])", r"\1", value.strip()) for name, value in given}


def _client_settings(given: dict[str, str], path: str | os.PathLike[str]) -> dict[str, Any]:
    """Take the client's properties out of `given`."""
    login = re.findall(r"""(username|password)\s*=\s*(["'])((?:\\.|(?!\2).)*)\2""", given.pop("sasl.jaas.config", ""))
    given |= {f"sasl.{name}": re.sub(r"\\(.)", r"\1", value) for name, _, value in login}
    settings: dict[str, Any] = {_NAMES[name]: given.pop(name) for name in list(given) if name in _NAMES}
    for name in ("security_protocol", "sasl_mechanism"):
        if name in settings:
            settings[name] = settings[name].upper()
    if "sasl_plain_password" in settings:
        settings["sasl_plain_password"] = _Secret(settings["sasl_plain_password"])
    protocol, mechanism = settings.get("security_protocol", "PLAINTEXT"), settings.get("sasl_mechanism")
    if protocol not in ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"):
        raise InputError(f"{path}: security.protocol must be PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL")
    if protocol.startswith("SASL"):
        if mechanism and mechanism not in _MECHANISMS:
            raise InputError(
                f"{path}: the SASL mechanism {mechanism[:20]} is not supported; use one of {', '.join(_MECHANISMS)}"
            )
        if mechanism != "GSSAPI" and not (
            mechanism and {"sasl_plain_username", "sasl_plain_password"} <= settings.keys()
        ):
            raise InputError(f"{path}: SASL needs sasl.mechanism, and a username and password")
    if protocol.endswith("SSL"):
        context = _tls(given, path)
        settings |= {"ssl_context": context, "ssl_check_hostname": context.check_hostname}
    return settings


def _tls(given: dict[str, str], path: str | os.PathLike[str]) -> ssl.SSLContext:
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
    return context
