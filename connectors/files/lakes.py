"""Table formats such as Delta. A log says which files are live, so reading every file would count rows twice."""

import json
import re
from collections.abc import Iterable
from urllib.parse import unquote

from streamot.errors import InputError

from .storage import File, GoneError, Storage

DELTA_LOG = "_delta_log"
_ICEBERG = re.compile(r"\.metadata\.json(\.gz)?$")


def delta_root(storage: Storage, keys: Iterable[str]) -> str | None:
    """The Delta table that contains the storage's root, if any. Iceberg, Hudi and nested Delta tables are refused."""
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


class SparkLog:
    """The files that a Spark stream has committed to a folder. Uncommitted files from a crash duplicate their rows."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._entries = storage, dict[str, set[str]]()

    def committed(self, files: list[File]) -> list[File]:
        storage, folder = self._storage, self._storage.root
        # The log is in the root of the output, above any partition folders.
        while "=" in folder.rpartition("/")[2] and (parent := storage.parent(folder)):
            folder = parent
        if not files or not storage.is_folder(log := f"{folder}/_spark_metadata"):
            return files
        batches = [name for name in storage.names_in(log) or () if re.fullmatch(r"\d+(\.compact)?", name)]
        batches.sort(key=lambda name: int(name.partition(".")[0]))
        # A compacted batch holds all that came before it.
        start = max((place for place, name in enumerate(batches) if "." in name), default=0)
        self._entries = {name: self._entries.get(name) or self._read(f"{log}/{name}") for name in batches[start:]}
        listed = set().union(*self._entries.values())
        return [file for file in files if file.key.rpartition("/")[2] in listed]

    def _read(self, key: str) -> set[str]:
        """The base names of a batch's files. Spark makes them unique, and they stay valid if the folder is moved."""
        try:
            with self._storage.open(key) as file:
                entries = [json.loads(line) for line in file if line.startswith(b"{")]
            return {unquote(each["path"].rpartition("/")[2]) for each in entries if each.get("action") != "delete"}
        except GoneError:
            return set()
        except (ValueError, KeyError) as error:
            raise InputError(f"cannot read Spark's log {key}: {error}") from None
