"""A Delta table as a stream: its live rows when first read, and then the rows that each commit adds."""

import json
import logging
import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from streamot.errors import CheckpointError, InputError
from streamot.extras import import_extra
from streamot.tables.values import as_text

from .lakes import DELTA_LOG
from .storage import File, GoneError, Storage, natural

log = logging.getLogger("streamot")

#: Reader features under which the Parquet files still hold the table's rows. The first two only while unused.
_HARMLESS = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}
#: Commits that write rows again, changed or not, and bring none that are new.
_REWRITES = {"DELETE", "UPDATE", "RESTORE", "OPTIMIZE", "REORG"}
#: Commits whose files are all new rows, although they remove others.
_OVERWRITES = ("WRITE", "STREAMING UPDATE", "CREATE", "REPLACE")
_ACTIONS = ("add", "remove", "commitInfo", "protocol", "metaData")


class DeltaStream:
    """Its `position` is the table's id and the version being read: `whole`, or only what that commit added."""

    def __init__(self, storage: Storage, root: str, follow: bool, accept_gaps: bool, position: Any) -> None:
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
        self._columns = tuple(field.name for field in table.schema().fields)
        self._files: list[File] | None = self._live_files(table) if position is None else None

    def position(self) -> dict[str, Any]:
        return {"id": self._id, "version": self._version, "whole": self._whole, "finished": self._finished}

    def unread(self, progress: dict[str, Any]) -> list[File]:
        """The next files to read. Those of a version that is finished are removed from `progress`."""
        while True:
            if not self._finished:
                if self._files is None:
                    self._files = self._live_files(self._load(self._version)) if self._whole else self._added(progress)
                if left := [file for file in self._files if not progress.get(file.key, {}).get("done")]:
                    return left
                for file in self._files:
                    del progress[file.key]
                self._finished = True
            if self._follow and self._version >= self._latest:
                self._check_same_table()
            if self._version >= self._latest and not (self._follow and self._actions(self._version + 1)):
                return []
            self._version, self._whole, self._finished, self._files = self._version + 1, False, False, None

    def _check_same_table(self) -> None:
        """Loading a table is slow, so that is done only when an entry of the log that was seen has changed."""
        version, actions = self._mark
        if self._actions(version) != actions and self._load(None).metadata().id != self._id:
            raise InputError(f"{self._root} was deleted and made anew; start with a new checkpoint folder")
        self._mark = self._version, self._actions(self._version)

    def gap(self, message: str) -> None:
        if not self._accept_gaps:
            raise InputError(f"{self._root}: {message}; pass --accept-gaps to go on without its rows")
        log.warning("%s: %s; going on without its rows", self._root, message)

    def _load(self, version: int | None) -> Any:
        deltalake = import_extra("deltalake", "delta", f"{self._root} is a Delta table, which")
        try:
            table = deltalake.DeltaTable(self._root, version, self._storage.delta_options())
            protocol = table.protocol()
            self._check(protocol.reader_features or [], table.metadata().configuration)
            if "deletionVectors" in (protocol.reader_features or []) and len(pa.table(table.deletion_vectors())):
                raise self._unsupported("deletion vectors, which REORG TABLE ... APPLY (PURGE) removes")
        except (deltalake.exceptions.DeltaError, OSError) as error:
            raise InputError(
                f"cannot read the Delta table {self._root}: {' '.join(str(error).split())[:300]}"
            ) from None
        return table

    def _check(self, features: list[str], configuration: dict[str, str]) -> None:
        if unknown := set(features) - _HARMLESS:
            raise self._unsupported(f"the feature {min(unknown)}")
        if configuration.get("delta.columnMapping.mode", "none") != "none":
            raise self._unsupported("column mapping")

    def _unsupported(self, what: str) -> InputError:
        return InputError(f"cannot read the Delta table {self._root}: it uses {what}")

    def _live_files(self, table: Any) -> list[File]:
        actions = pa.table(table.get_add_actions(flatten=False))
        wanted = [name for name in ("path", "modification_time", "partition") if name in actions.column_names]
        rows = sorted(
            actions.select(wanted).to_pylist(), key=lambda row: (row["modification_time"], natural(row["path"]))
        )
        return self._described([(row["path"], row.get("partition") or {}) for row in rows])

    def _added(self, progress: dict[str, Any]) -> list[File]:
        if not (actions := self._actions(self._version)):
            self.gap(f"the log no longer has version {self._version}")
            return []
        of = {kind: [each[kind] for each in actions if each.get(kind)] for kind in _ACTIONS}
        for protocol in of["protocol"]:
            self._check(protocol.get("readerFeatures") or [], {})
        for metadata in of["metaData"]:
            self._check([], metadata.get("configuration") or {})
        adds = sorted((add for add in of["add"] if add["dataChange"]), key=lambda add: natural(add["path"]))
        files = self._described([(add["path"], add["partitionValues"]) for add in adds])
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
        if any(add.get("deletionVector") for add in adds):
            raise self._unsupported("deletion vectors")
        return files

    def _actions(self, version: int) -> list[dict[str, Any]]:
        """The deltalake package tells of versions as a whole, but not what one commit did."""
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
                values = {name: _partition_text(value) for name, value in partitions.items()}
                files.append(File(key, key, [1], values, tuple(name for name in self._columns if name not in values)))
        return files


def _overwrites(info: dict[str, Any], adds: list[dict[str, Any]]) -> bool:
    """Whether a commit that removes files adds only new rows. One with a predicate may copy the rows that it spares."""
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


def _partition_text(value: Any) -> str | None:
    """The log and the deltalake package spell a timestamp differently."""
    return re.sub(r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.0+)?(Z|\+00:00)?$", r"\1 \2", as_text(value) or "") or None
