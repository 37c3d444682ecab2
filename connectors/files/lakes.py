"""Folders that are tables. A log says which of their files count, so reading them all would count rows twice."""

import re
from collections.abc import Iterable

from streamot.errors import InputError

from .storage import Storage

DELTA_LOG = "_delta_log"
_ICEBERG = re.compile(r"\.metadata\.json(\.gz)?$")


def delta_root(storage: Storage, keys: Iterable[str]) -> str | None:
    """The Delta table that holds the storage's root. Any other table around it, or around these files, is refused."""
    if _ICEBERG.search(storage.identity):
        raise _unsupported(storage.identity, "Iceberg")
    if not storage.is_glob and not storage.is_folder(storage.root):
        return None
    seen = set[str]()
    for folder in [storage.root, *map(storage.parent, keys)]:
        while folder and folder not in seen:
            seen.add(folder)
            if storage.is_folder(f"{folder}/{DELTA_LOG}"):
                if len(folder) <= len(storage.root):
                    return folder
                raise InputError(f"{folder} is a Delta table, which cannot be read as part of a folder; name it alone")
            if any(map(_ICEBERG.search, storage.names_in(f"{folder}/metadata") or ())):
                raise _unsupported(folder, "Iceberg")
            if storage.is_folder(f"{folder}/.hoodie"):
                raise _unsupported(folder, "Hudi")
            folder = storage.parent(folder)
    return None


def _unsupported(table: str, kind: str) -> InputError:
    return InputError(
        f"{table} belongs to a table of Apache {kind}, which streamot does not read: its files may hold deleted rows. "
        "Export it as Parquet, or hand the batches of a scan to streamot.run"
    )
