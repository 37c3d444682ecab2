"""Migrations from each version of the checkpoint format to the next."""

from collections.abc import Callable
from typing import Any, TypeAlias

Fields: TypeAlias = dict[str, Any]

#: By the version that stored it and the name of a class: how its fields become those of the next version.
#: A new field with a default needs no entry. Inner objects are rebuilt first, so they are today's already.
_MIGRATIONS: dict[tuple[int, str], Callable[[Fields], Fields]] = {}


def upgrade(name: str, fields: Fields, version: int) -> Fields:
    for (since, migrated), migrate in sorted(_MIGRATIONS.items()):
        if migrated == name and since >= version:
            fields = migrate(fields)
    return fields
