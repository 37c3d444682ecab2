"""Objects on S3 whose keys hold `//`. Arrow lists them, but refuses to open them, so boto3 does."""

import io
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pyarrow import fs

from streamot.extras import import_extra


def info_of(path: str, options: Mapping[str, str]) -> Any:
    """The `FileInfo` of `bucket/key`, as Arrow would give it."""
    bucket, _, key = path.lstrip("/").partition("/")
    with _client(options) as client:
        found = client.head_object(Bucket=bucket, Key=key)
    return fs.FileInfo(path, fs.FileType.File, mtime=found["LastModified"], size=found["ContentLength"])


def downloaded(path: str, options: Mapping[str, str]) -> io.BufferedReader:
    """Download the object to a temporary file, which is deleted when it is closed."""
    bucket, _, key = path.lstrip("/").partition("/")
    copy: Any = tempfile.TemporaryFile()  # noqa: SIM115 - the caller closes it
    with _client(options) as client:
        client.download_fileobj(bucket, key, copy)
    copy.seek(0)
    return io.BufferedReader(copy.detach())


@contextmanager
def _client(options: Mapping[str, str]) -> Iterator[Any]:
    """A boto3 client whose errors are raised as `OSError`, like Arrow's."""
    boto3 = import_extra("boto3", "s3", "a key that holds //")
    from botocore.exceptions import BotoCoreError, ClientError

    login = {name: options.get(name) for name in ("aws_access_key_id", "aws_secret_access_key")}
    try:
        yield boto3.client("s3", options["aws_region"], endpoint_url=options.get("aws_endpoint_url"), **login)
    except ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        raise (FileNotFoundError if status == 404 else OSError)(f"status {status}") from None
    except BotoCoreError as error:
        raise OSError(str(error)) from None
