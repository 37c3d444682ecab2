"""The dataclasses that may be saved, by their names in the checkpoint format."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import streamot

Class = TypeVar("Class", bound=type)


@dataclasses.dataclass(frozen=True)
class Schema:
    """How a dataclass is stored: its `name`, and for each of its attributes the name of the field."""

    cls: type
    name: str
    fields: dict[str, str]


#: Every saved class's schema, keyed by its stored name and by the class.
SCHEMAS: dict[str, Schema] = {}
BY_CLASS: dict[type, Schema] = {}


def saved(name: str, **stored_as: str) -> Callable[[Class], Class]:
    """Allow a dataclass in checkpoints. `name` is part of the format, and never changes.

    Field names never change either: for a renamed attribute, pass its former name in `stored_as`.
    """

    def register(cls: Class) -> Class:
        if name in SCHEMAS and SCHEMAS[name].cls.__module__ != cls.__module__:
            raise TypeError(f"two classes are saved as {name!r}")
        fields = {field.name: stored_as.get(field.name, field.name) for field in dataclasses.fields(cls)}
        SCHEMAS[name] = BY_CLASS[cls] = Schema(cls, name, fields)
        return cls

    return register


def schema_named(name: str) -> Schema:
    if name not in SCHEMAS:
        # Classes register as their modules load, and the package loads those only on demand.
        for public in streamot.__all__:
            getattr(streamot, public)
    return SCHEMAS[name]


def construct(name: str, fields: dict[str, Any]) -> Any:
    """Build a saved class from its stored fields, which must be in the current format."""
    schema = schema_named(name)
    attributes = {stored: attribute for attribute, stored in schema.fields.items()}
    return schema.cls(**{attributes[stored]: value for stored, value in fields.items()})
