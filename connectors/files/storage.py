"""The file-system interface that a source needs, and its implementation for local disks."""

import glob
import io
import logging
import os
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from streamot.errors import InputError
from streamot.tables.columns import listing

from .arrivals import Arrivals
from .formats import holds_rows
from .text import TextOptions

log = logging.getLogger("streamot")

#: Names that writers give to unfinished files and folders, or to their own metadata. The content cannot show this.
_UNFINISHED = re.compile(
    r"^[._~]|(\.(tmp|temp|part|partial|crc|inprogress|crdownload|swp|_copying_)|~|_\$folder\$)$", re.I
)
#: The well-known marker files among those names. They are left out without a log message.
_MARKERS = re.compile(r"_SUCCESS|_(common_)?metadata|_spark_metadata|_delta_log|\.DS_Store|.*(\.crc|_\$folder\$)")
#: Files with these names are often notes. They are read only if their first `_HEAD` bytes look like data.
_NOTES, _HEAD = re.compile(r"^(readme|licen[cs]e)|\.md$", re.I), 8192
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class GoneError(Exception):
    """A file does not exist. This is not an `OSError`, because readers treat those as damage."""


@dataclass(frozen=True)
class File:
    """`key` names the file in checkpoints and `name` in messages. Its `stamp` changes when its content does.

    Its rows get the values of its `partitions`, and blanks for any of the table's `columns` that the file lacks. A file
    with `parts` is virtual: it stands for the rows of all those files, sorted by time.
    """

    key: str
    name: str
    stamp: list[int]
    partitions: dict[str, str | None] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    parts: tuple["File", ...] = ()


class Storage(ABC):
    """A file, a folder or a glob. `root` is the key of the file or folder, or of the folder where the glob begins."""

    identity: str
    name: str
    root: str
    is_glob: bool
    #: The fewest seconds between two listings.
    pause: float

    def __init__(self) -> None:
        #: For files that may be notes: their stamp, and whether they hold rows.
        self._notes: dict[str, tuple[tuple[int, ...], bool]] = {}
        self._has_logged = False

    @abstractmethod
    def files(self) -> list[File]:
        """The data files, in the natural order of their names."""

    @abstractmethod
    def whole(self, files: list[File]) -> list[File]:
        """The files whose writers have finished. This is polled, and compares each call with earlier ones."""

    @abstractmethod
    def open(self, key: str) -> io.BufferedReader:
        """This call, and later reads, may raise `GoneError`, `InputError` or `UnavailableError`."""

    @abstractmethod
    def names_in(self, folder: str) -> list[str] | None:
        """None if there is no such folder."""

    @abstractmethod
    def is_folder(self, key: str) -> bool: ...

    @abstractmethod
    def parent(self, key: str) -> str | None: ...

    def local_path(self, key: str) -> str | None:
        """The key's path, if it is a regular local file."""
        return None

    def is_pipe(self, key: str) -> bool:
        return False

    def delta_options(self) -> dict[str, str]:
        """The storage options that the deltalake package needs to reach this storage."""
        return {}

    def covers(self, key: str) -> bool:
        """Whether the user asked for this file."""
        if self.is_glob:
            return bool(re.fullmatch(glob_pattern(self.identity), key))
        return key.startswith(self.root.rstrip("/") + "/")

    def described(self, found: Iterable[tuple[str, str, list[int]]]) -> list[File]:
        """Pick the data files from the key, name and stamp of every file. The first call logs what is left out."""
        files, left_out = [], dict[str, None]()
        for key, name, stamp in found:
            *folders, last = parts = key[len(self.root) :].replace(os.sep, "/").strip("/").split("/")
            hidden = [each for each in folders if self.is_hidden(each)] or [last] * bool(_UNFINISHED.search(last))
            if hidden or (_NOTES.search(last) and not self._holds_rows(key, tuple(stamp))):
                told = parts[: parts.index((hidden or [last])[0]) + 1]
                left_out |= {} if _MARKERS.fullmatch(told[-1]) else {"/".join(told): None}
            else:
                pairs = (folder.partition("=") for folder in folders)
                values = {unquote(a): None if b == _HIVE_NULL else unquote(b) for a, sign, b in pairs if a and sign}
                files.append(File(key, name, stamp, values))
        if left_out and not self._has_logged:
            log.info("%s: leaving out %s, as hidden, unfinished or no table", self.name, listing(list(left_out), 5))
        self._has_logged = True
        return sorted(files, key=lambda file: natural(file.name))

    def is_hidden(self, folder: str) -> bool:
        """Whether to skip a folder such as _temporary. Partition folders, and folders named in the path, are read."""
        return bool(_UNFINISHED.search(folder)) and "=" not in folder[1:] and folder not in self.name.split("/")

    def _holds_rows(self, key: str, stamp: tuple[int, ...]) -> bool:
        if (known := self._notes.get(key)) is None or known[0] != stamp:
            try:
                with self.open(key) as file:
                    known = self._notes[key] = stamp, holds_rows(file.read(_HEAD))
            except GoneError:
                return False
        return known[1]


class Disk(Storage):
    pause = 0.5

    def __init__(self, path: str, options: TextOptions) -> None:
        super().__init__()
        self.name = os.path.expanduser(path.removeprefix("file://"))
        self.identity = os.path.abspath(self.name)
        self.is_glob = not os.path.exists(self.name) and has_wildcards(self.name)
        if not self.is_glob and not os.path.exists(self.name):
            raise InputError(f"{self.name}: no such file or folder")
        self.root = os.path.abspath(fixed_part(self.name)) if self.is_glob else self.identity
        self._arrivals = Arrivals(options)

    def files(self) -> list[File]:
        if self.is_glob:
            paths = [str(path) for name in glob.glob(self.name, recursive=True) if (path := Path(name)).is_file()]
        elif os.path.isdir(self.name):
            paths = list(self._walk())
        else:
            return [File(self.identity, self.name, _stamp(self.name))]
        return self.described((os.path.abspath(path), path, _stamp(path)) for path in paths)

    def _walk(self) -> Iterator[str]:
        """Follow symbolic links unless their target is read anyway. For a hidden folder, yield only its own path."""
        entered = [Path(self.name).resolve()]
        for folder, folders, names in os.walk(self.name, onerror=_refuse, followlinks=True):
            for name in sorted(folders):
                path, hidden = Path(folder, name), self.is_hidden(name)
                target = path.resolve() if path.is_symlink() and not hidden else None
                if hidden or (target and any(self._is_read(target, each) for each in entered)):
                    folders.remove(name)
                    names += [name] * hidden
                elif target:
                    entered.append(target)
            yield from (os.path.join(folder, name) for name in names)

    def _is_read(self, target: Path, top: Path) -> bool:
        within = target.is_relative_to(top) and not any(map(self.is_hidden, target.relative_to(top).parts))
        return within or top.is_relative_to(target)

    def whole(self, files: list[File]) -> list[File]:
        ready = set(self._arrivals.whole([file.key for file in files]))
        return [file for file in files if file.key in ready]

    def open(self, key: str) -> io.BufferedReader:
        try:
            return open(key, "rb")
        except FileNotFoundError:
            raise GoneError from None
        except OSError as error:
            raise InputError(str(error.strerror)) from None

    def names_in(self, folder: str) -> list[str] | None:
        with suppress(OSError):
            return os.listdir(folder)
        return None

    def is_folder(self, key: str) -> bool:
        return os.path.isdir(key)

    def parent(self, key: str) -> str | None:
        return None if (folder := os.path.dirname(key)) == key else folder

    def local_path(self, key: str) -> str | None:
        return key if os.path.isfile(key) else None

    def is_pipe(self, key: str) -> bool:
        return not stat.S_ISREG(os.stat(key).st_mode)

    def reads_path(self, path: str) -> bool:
        if self.is_glob:
            # For a glob, only the files that match at present can be checked.
            return os.path.realpath(path) in (os.path.realpath(file.key) for file in self.files())
        written, root = Path(path).resolve(), Path(self.name).resolve()
        return written.is_relative_to(root) and not any(map(_UNFINISHED.search, written.relative_to(root).parts))


def _refuse(error: OSError) -> None:
    """Raise for a folder that cannot be listed, since it may hold rows, unless it has just been deleted."""
    if not isinstance(error, FileNotFoundError):
        raise InputError(f"{error.filename}: {error.strerror}")


def _stamp(path: str) -> list[int]:
    try:
        status = os.stat(path)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def natural(path: str) -> list[Any]:
    """Sorts part-2 before part-10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def has_wildcards(path: str) -> bool:
    return any(mark in path for mark in "*?[")


def fixed_part(pattern: str) -> str:
    """The folder before a glob's first wildcard."""
    return os.path.dirname(re.split(r"[*?\[]", pattern)[0])


def glob_pattern(pattern: str) -> str:
    """A glob as a regular expression. The standard library has this only from Python 3.13."""
    wild = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    parts = re.split(r"(\*\*/?|[*?]|\[[^]/]+\])", pattern)
    return "".join(
        wild.get(part, re.sub(r"^\[!", "[^", part)) if place % 2 else re.escape(part)
        for place, part in enumerate(parts)
    )
