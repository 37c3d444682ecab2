"""Files in an object store or on HDFS, through Arrow's file systems."""

import io
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlencode

import pyarrow as pa
from pyarrow import fs

from streamot.errors import InputError

from ..outage import UnavailableError
from . import odd_keys
from .storage import File, GoneError, Storage, fixed_part, has_wildcards

Result = TypeVar("Result")
#: Bytes fetched in one request: enough that latency is a small part of the request's time.
_PIECE = 2**23
#: Error messages from the stores' libraries that mean a retry will not help.
_REFUSED = re.compile(
    r"access.?denied|forbidden|permission|unauthori[sz]ed|invalid.?access|signature|status 40[13]", re.I
)
_MISSING = re.compile(r"no.?such.?(key|bucket)|does not exist|resource_not_found", re.I)
_ADDRESS = re.compile(
    r"(?P<scheme>\w+)://((?P<login>[^/]*)@)?(?P<host>[^/?]*)(?P<path>.*?)(\?(?P<query>\w+=.*))?", re.S
)
#: Hadoop's name for S3.
_SCHEMES = {"s3a": "s3"}


class Remote(Storage):
    """Credentials and query options in the address go to Arrow, and never appear in a key, a name or a message."""

    pause = 2.0

    def __init__(self, url: str) -> None:
        super().__init__()
        parts = _ADDRESS.fullmatch(url)
        if not parts or not parts["host"] or (":" in parts["host"] and "@" in parts["path"]):
            raise InputError("an address looks like s3://bucket/path; write a / in a secret key as %2F")
        scheme, path = _SCHEMES.get(parts["scheme"].lower(), parts["scheme"].lower()), parts["path"].rstrip("/")
        self._user, _, self._password = str(parts["login"] or "").partition(":")
        # In Azure's addresses, what stands before the @ is a container.
        container = f"{self._user}@" if scheme.startswith("abfs") and self._user and not self._password else ""
        self._base = f"{scheme}://{container}{parts['host']}"
        self.identity = self.name = self._base + path
        self.is_glob = has_wildcards(path)
        self.root = self._base + fixed_part(path).rstrip("/") if self.is_glob else self.identity
        self._query = dict(parse_qsl(parts["query"] or ""))
        if scheme == "s3":
            self._query = _s3_settings() | self._query
        login = f"{parts['login']}@" if parts["login"] else ""
        address = f"{scheme}://{login}{parts['host']}/" + (f"?{urlencode(self._query)}" if self._query else "")
        try:
            self._system, self._top = fs.FileSystem.from_uri(address)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"cannot open {self.name}: {self._redacted(str(error).replace(address, self._base))}"
            ) from None
        #: The names in each folder under the root at the last listing, and the stamps that `whole` last saw.
        self._folders: dict[str, list[str]] = {}
        self._stamps: dict[str, list[int]] = {}

    def files(self) -> list[File]:
        info = self._info(self.root)
        if info.type == fs.FileType.File and not self.is_glob and info.size:
            return [File(self.root, self.name, _stamp(info))]
        if self._has_double_slash(self.root):
            raise InputError(f"{self.name} is not an object; for a prefix that holds //, give the part before that")
        selector = fs.FileSelector(self._path(self.root), allow_not_found=True, recursive=True)
        listed = {self._key(info.path): info for info in self._ask(lambda: self._system.get_file_info(selector))}
        self._folders = {key: [] for key, info in listed.items() if not info.is_file}
        for key, info in listed.items():
            self._folders.setdefault(key.rpartition("/")[0], []).append(info.base_name)
        found = ((key, key, _stamp(info)) for key, info in listed.items() if info.is_file and self.covers(key))
        # Some writers mark a folder by an empty object of its name.
        alone = info.type == fs.FileType.File and not self.is_glob and not listed
        return [File(self.root, self.name, _stamp(info))] if alone else self.described(found)

    def whole(self, files: list[File]) -> list[File]:
        """The files that are unchanged since the last call. Objects appear atomically, but files on HDFS grow."""
        before, self._stamps = self._stamps, {file.key: file.stamp for file in files}
        return [file for file in files if before.get(file.key) == file.stamp]

    def open(self, key: str) -> io.BufferedReader:
        if self._has_double_slash(key):
            return self._ask(lambda: odd_keys.downloaded(self._path(key), self.delta_options()))

        def opened() -> pa.NativeFile:
            return self._system.open_input_file(self._path(key))

        def check() -> None:
            if version and _version(self._ask(opened)) != version:
                raise InputError("the object was overwritten while it was read; write new rows under a new name")

        version = _version(file := self._ask(opened))
        return io.BufferedReader(_Fetching(file, self._ask, check), _PIECE)

    def names_in(self, folder: str) -> list[str] | None:
        if self._is_listed(folder):
            return self._folders.get(folder)
        if not self.is_folder(folder):
            return None
        selector = fs.FileSelector(self._path(folder), allow_not_found=True)
        return [info.base_name for info in self._ask(lambda: self._system.get_file_info(selector))]

    def is_folder(self, key: str) -> bool:
        if self._is_listed(key) or key in self._folders:
            return key in self._folders
        try:
            return bool(self._info(key).type == fs.FileType.Directory)
        except InputError:
            # The user often has no permission above the folder that was asked for.
            if key.startswith(self.root):
                raise
            return False

    def parent(self, key: str) -> str | None:
        return None if key == self._base else key.rpartition("/")[0]

    def delta_options(self) -> dict[str, str]:
        if not self._base.startswith("s3:"):
            return {}
        options = {"aws_region": self._query.get("region") or self._system.region}
        if endpoint := self._query.get("endpoint_override"):
            url = endpoint if "://" in endpoint else f"{self._query.get('scheme', 'https')}://{endpoint}"
            options |= {"aws_endpoint_url": url, "aws_allow_http": str(url.startswith("http:")).lower()}
        if self._password:
            options |= {"aws_access_key_id": unquote(self._user), "aws_secret_access_key": unquote(self._password)}
        return options

    def _is_listed(self, key: str) -> bool:
        return bool(self._folders) and key.startswith(self.root + "/")

    def _path(self, key: str) -> str:
        return self._top.rstrip("/") + key.removeprefix(self._base) or "/"

    def _key(self, path: str) -> str:
        return self._base + path.removeprefix(self._top.rstrip("/"))

    def _has_double_slash(self, key: str) -> bool:
        return key.startswith("s3:") and "//" in key.removeprefix(self._base)

    def _info(self, key: str) -> Any:
        if self._has_double_slash(key):
            with suppress(GoneError):
                return self._ask(lambda: odd_keys.info_of(self._path(key), self.delta_options()))
            return fs.FileInfo(self._path(key), fs.FileType.NotFound)
        return self._ask(lambda: self._system.get_file_info(self._path(key)))

    def _ask(self, request: Callable[[], Result]) -> Result:
        """Make a request and classify its errors, so that a network failure is never mistaken for a damaged file."""
        try:
            return request()
        except (OSError, pa.ArrowException) as error:
            cause = self._redacted(str(error))
            status = _status(str(error))
            if isinstance(error, FileNotFoundError) or _MISSING.search(status):
                raise GoneError(cause) from None
            if not isinstance(error, OSError) or _REFUSED.search(status):
                raise InputError(f"cannot read {self.name}: {cause}") from None
            raise UnavailableError(cause) from None

    def _redacted(self, message: str) -> str:
        for secret in filter(None, [self._password, unquote(self._password), self._query.get("sig")]):
            message = message.replace(secret, "***")
        return " ".join(message.split())[:300]


class _Fetching(io.RawIOBase):
    """Reads an object in separate requests. After each, `check` verifies that the object was not overwritten."""

    def __init__(self, file: pa.NativeFile, ask: Callable[[Callable[[], int]], int], check: Callable[[], None]) -> None:
        self._file, self._ask, self._check = file, ask, check

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self._ask(lambda: self._file.readinto(buffer))
        except UnavailableError:
            self._check()
            raise
        if count:
            self._check()
        return count


def _version(file: pa.NativeFile) -> list[bytes]:
    return [value for name, value in sorted(file.metadata().items()) if name.lower() in ("etag", "generation")]


def _status(message: str) -> str:
    """A store's error message without the objects' names, which could contain any word."""
    if found := re.findall(r"AWS Error (.*?)(?: during|:|$)", message):
        return found[-1]
    return re.sub(r"'[^']*'|\"[^\"]*\"|\S*/\S*", "", message)


def _stamp(info: Any) -> list[int]:
    # A listing may give the mtime in milliseconds, while a request for one object gives whole seconds.
    return [info.size, (info.mtime_ns or 0) // 10**9]


def _s3_settings() -> dict[str, str]:
    """The region and endpoint from the environment. Given these, Arrow does not ask AWS for them."""
    variables = {
        "region": ("AWS_REGION", "AWS_DEFAULT_REGION"),
        "endpoint_override": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"),
    }
    found = {name: next(filter(None, map(os.environ.get, choices)), "") for name, choices in variables.items()}
    return {name: value for name, value in found.items() if value}
