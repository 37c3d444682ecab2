"""A Delta table as a stream: its live rows when first read, and then the rows that each commit adds."""

import json
import logging
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from streamot.errors import CheckpointError, InputError, warn
from streamot.extras import import_extra
from streamot.tables.time_column import TimeColumn

from ..cursor import Item
from .delta_schema import DeltaSchema
from .lakes import DELTA_LOG
from .storage import File, GoneError, Storage, natural

log = logging.getLogger("streamot")

#: The reader features that are supported: with these, the Parquet files still hold the table's rows.
_SUPPORTED = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}
#: Operations that rewrite existing rows, changed or not, and add no new ones.
_REWRITES = {"DELETE", "UPDATE", "RESTORE", "OPTIMIZE", "REORG"}
#: Operations that remove files, but whose added files hold only new rows.
_OVERWRITES = ("WRITE", "STREAMING UPDATE", "CREATE", "REPLACE")
_ACTIONS = ("add", "remove", "commitInfo", "protocol", "metaData")


class DeltaStream:
    """The position is the table's id and the version being read, as a snapshot (`whole`) or as one commit's appends."""

    def __init__(
        self, storage: Storage, root: str, follow: bool, accept_gaps: bool, position: Any, time: TimeColumn | None
    ) -> None:
        """A `position` that is an empty dict starts at the first commit."""
        self._storage, self._root, self._follow, self._accept_gaps = storage, root, follow, accept_gaps
        table = self._load(None)
        self._id, self._latest = table.metadata().id, table.version()
        if position and (position["id"] != self._id or position["version"] > self._latest):
            raise CheckpointError(f"cannot resume: {root} is another Delta table than the checkpoint read")
        self._mark = self._latest, self._actions(self._latest)
        self._whole = position is None or position.get("whole", False)
        self._version = self._latest if position is None else position.get("version", 0)
        self._finished = bool(position and position["finished"])
        self._schema, self._selections = _schema_of(table), dict[str, pa.Array]()
        self._sorted = _is_reordered(table, time) if position is None else position.get("sorted", False)
        if self._sorted and self._whole and not self._finished and not time:
            raise CheckpointError(f"cannot resume: {root} was being read in the order of a time column")
        self._files: list[File] | None = self._live_files(table) if position is None else None

    def position(self) -> dict[str, Any]:
        position = {"id": self._id, "version": self._version, "whole": self._whole, "finished": self._finished}
        return position | ({"sorted": True} if self._sorted and self._whole else {})

    def live_rows(self, file: File, items: Iterator[Item]) -> Iterator[Item]:
        """A file's items without the rows that its deletion vector removes, and with the table's column names."""
        selection, start = self._selections.get(file.key.rpartition("/")[2]) if self._whole else None, 0
        for item in items:
            if isinstance(item, pa.Table):
                if selection is not None:
                    own, start = selection[start : start + len(item)], start + len(item)
                    item = item.filter(pa.concat_arrays([own, pa.repeat(True, len(item) - len(own))]))
                item = self._schema.renamed(item)
            yield item

    def unread(self, progress: dict[str, Any]) -> list[File]:
        """The next files to read. The files of a finished version are removed from `progress`."""
        while True:
            if not self._finished:
                if self._files is None:
                    self._files = self._snapshot() if self._whole else self._added(progress)
                if left := [file for file in self._files if not progress.get(file.key, {}).get("done")]:
                    return left
                for key in list(progress) if self._whole else [file.key for file in self._files]:
                    del progress[key]
                self._finished = True
            if self._follow and self._version >= self._latest:
                self._check_same_table()
            if self._version >= self._latest and not (self._follow and self._actions(self._version + 1)):
                return []
            self._version, self._whole, self._finished, self._files = self._version + 1, False, False, None

    def _snapshot(self) -> list[File]:
        """The files of the version that a checkpoint was reading, or of the latest version if the log has lost it."""
        try:
            return self._live_files(self._load(self._version))
        except InputError:
            if self._actions(self._version):
                raise
        self.gap(f"the log no longer has version {self._version}, which was being read")
        self._version = self._latest
        # After sorting, there is no way to tell which rows were already read.
        return [] if self._sorted else self._live_files(self._load(self._latest))

    def _check_same_table(self) -> None:
        """Loading a table is slow, so its id is checked only when a known log entry has changed or disappeared."""
        version, actions = self._mark
        if not actions or self._actions(version) != actions:
            if (table := self._load(None)).metadata().id != self._id:
                raise InputError(f"{self._root} was deleted and made anew; start with a new checkpoint folder")
            self._latest = table.version()
        self._mark = self._version, self._actions(self._version)

    def gap(self, message: str) -> None:
        if not self._accept_gaps:
            raise InputError(f"{self._root}: {message}; pass --accept-gaps to go on without its rows")
        log.warning("%s: %s; going on without its rows", self._root, message)

    def _load(self, version: int | None) -> Any:
        deltalake = import_extra("deltalake", "delta", f"{self._root} is a Delta table, which")
        try:
            table = deltalake.DeltaTable(self._root, version, self._storage.delta_options())
            self._check(table.protocol().reader_features or [])
        except (deltalake.exceptions.DeltaError, OSError) as error:
            raise InputError(
                f"cannot read the Delta table {self._root}: {' '.join(str(error).split())[:300]}"
            ) from None
        return table

    def _check(self, features: list[str]) -> None:
        if unknown := set(features) - _SUPPORTED:
            raise self._unsupported(f"the feature {min(unknown)}")

    def _unsupported(self, what: str) -> InputError:
        return InputError(f"cannot read the Delta table {self._root}: it uses {what}")

    def _live_files(self, table: Any) -> list[File]:
        actions = pa.table(table.get_add_actions(flatten=False))
        wanted = [name for name in ("path", "modification_time", "partition") if name in actions.column_names]
        rows = sorted(
            actions.select(wanted).to_pylist(), key=lambda row: (row["modification_time"], natural(row["path"]))
        )
        if "deletionVectors" in (table.protocol().reader_features or []):
            vectors = pa.table(table.deletion_vectors())
            names = [unquote(path.rpartition("/")[2]) for path in vectors["filepath"].to_pylist()]
            self._selections = {
                name: each.values for name, each in zip(names, vectors["selection_vector"], strict=True)
            }
        schema = _schema_of(table)
        files = self._described([(row["path"], schema.partitions(row.get("partition") or {}, False)) for row in rows])
        key = f"{self._root} at version {self._version}"
        return [File(key, key, [1], parts=tuple(files))] if self._sorted and files else files

    def _added(self, progress: dict[str, Any]) -> list[File]:
        if not (actions := self._actions(self._version)):
            self.gap(f"the log no longer has version {self._version}")
            return []
        of = {kind: [each[kind] for each in actions if each.get(kind)] for kind in _ACTIONS}
        for protocol in of["protocol"]:
            self._check(protocol.get("readerFeatures") or [])
        for metadata in of["metaData"]:
            if self._version > self._latest:
                self._schema = DeltaSchema(metadata["schemaString"], metadata.get("configuration") or {})
        # An added file with a deletion vector is an existing file that has lost some rows.
        adds = [add for add in of["add"] if add["dataChange"] and not add.get("deletionVector")]
        adds.sort(key=lambda add: natural(add["path"]))
        files = self._described([(add["path"], self._schema.partitions(add["partitionValues"], True)) for add in adds])
        info = of["commitInfo"][0] if of["commitInfo"] else {}
        operation, metrics = info.get("operation", "a commit"), info.get("operationMetrics") or {}
        if (
            operation in _REWRITES
            or int(metrics.get("numTargetRowsInserted", metrics.get("num_target_rows_inserted", 1))) == 0
        ):
            return []
        rewrites = any(each["dataChange"] for each in of["remove"]) and not _overwrites(info, adds)
        if rewrites and not all(progress.get(file.key, {}).get("done") for file in files):
            self.gap(
                f"in version {self._version}, {operation[:40]} wrote new rows and earlier ones into the same files"
            )
            return []
        return files

    def _actions(self, version: int) -> list[dict[str, Any]]:
        """Read a commit's actions from the log, since the deltalake package gives only whole snapshots."""
        try:
            with self._storage.open(f"{self._root}/{DELTA_LOG}/{version:020}.json") as file:
                return [json.loads(line) for line in file if line.strip()]
        except GoneError:
            return []
        except ValueError as error:
            raise InputError(f"{self._root}: cannot read version {version} of the log: {error}") from None

    def _described(self, entries: list[tuple[str, dict[str, Any]]]) -> list[File]:
        files = []
        for path, partitions in entries:
            if "://" in path or path.startswith(("/", "file:")):
                raise self._unsupported("files outside its folder, as a shallow clone does")
            if self._storage.covers(key := f"{self._root}/{unquote(path)}"):
                columns = tuple(name for name in self._schema.names.values() if name not in partitions)
                files.append(File(key, key, [1], partitions, columns))
        return files


def _schema_of(table: Any) -> DeltaSchema:
    return DeltaSchema(table.schema().to_json(), table.metadata().configuration)


def _overwrites(info: dict[str, Any], adds: list[dict[str, Any]]) -> bool:
    """Whether a commit that removes files adds only new rows. With a predicate, it may copy the rows it keeps."""
    if not info.get("operation", "").startswith(_OVERWRITES):
        return False
    if (info.get("operationParameters") or {}).get("predicate") in (None, "", "[]"):
        return True
    metrics = info.get("operationMetrics") or {}
    if "num_added_rows" in metrics:
        return int(metrics["num_added_rows"]) == sum(
            json.loads(add.get("stats") or "{}").get("numRecords", 0) for add in adds
        )
    return int(metrics.get("numCopiedRows", 0)) == 0


def _is_reordered(table: Any, time: TimeColumn | None) -> bool:
    """Whether the live rows must be sorted, since the order of the files may no longer be that of their rows."""
    history = table.history()
    rewrite = next((each["operation"] for each in history if each.get("operation") in {*_REWRITES, "MERGE"}), None)
    if rewrite and not time:
        warn(
            f"{rewrite} has rewritten files of this Delta table, so its rows may come out of order; "
            "give --time-column to have them sorted"
        )
    return bool(time and (rewrite or len(history) <= table.version()))
