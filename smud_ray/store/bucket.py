"""A folder in an S3 bucket, through Arrow: each request tried once, and what its errors mean."""

import io
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import IO, Any
from urllib.parse import urlsplit

from pyarrow import fs

from smud_ray.errors import InputError, RunError

# How Arrow words a temporary error: by the AWS library's name, or else by the HTTP status.
_PASSING = re.compile(
    r"AWS Error (NETWORK_CONNECTION|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL_FAILURE"
    r"|REQUEST_TIMEOUT)|HTTP status (5\d\d|408|429)|curlCode"
)


class Outage(RunError):
    """The store did not answer, or said that it cannot serve just now."""


class Bucket:
    """`answered` tells whether a request has ever gone well, and so that the address is right."""

    def __init__(self, url: str) -> None:
        self.root = url.partition("://")[2].strip("/")
        self.name = self.root.partition("/")[0]
        self.answered = False

    def __str__(self) -> str:
        return f"s3://{self.root}"

    def read(self, name: str) -> bytes:
        with self._reaching("read"), self._store.open_input_stream(self._key(name), None) as file:
            return bytes(file.read())

    def names(self, folder: str) -> list[str]:
        with self._reaching("list"):
            found = self._store.get_file_info(fs.FileSelector(self._key(folder), True))
        return sorted(each.base_name for each in found if each.base_name[:1] != ".")

    def upload(self, name: str, content: IO[bytes]) -> None:
        content.seek(0)
        with self._reaching("write to"), self._store.open_output_stream(self._key(name), None) as f:
            shutil.copyfileobj(content, f, 8_000_000)

    def overwrite(self, name: str, content: bytes) -> None:
        self.upload(name, io.BytesIO(content))

    def remove(self, name: str) -> None:
        """Remove a file, in three requests, or a folder, in about five for a thousand files."""
        with suppress(FileNotFoundError), self._reaching("write to"):
            delete = self._store.delete_dir if name.endswith("/") else self._store.delete_file
            delete(self._key(name))

    def _key(self, name: str) -> str:
        return f"{self.root}/{name}".rstrip("/")

    @cached_property
    def _store(self) -> Any:
        """With an endpoint or a region in the environment, no other host is asked anything."""
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        # Arrow repeats a request once, for a connection that has gone stale. It would wait in
        # silence, deaf to Ctrl-C, so any more is left to the caller.
        retries = fs.AwsStandardS3RetryStrategy(max_attempts=2)
        # With a delayed open, a small object takes one request, and not the three of a multipart.
        options = {"retry_strategy": retries, "allow_delayed_open": True}
        if not endpoint:
            region = region or fs.resolve_s3_region(self.name)
            return fs.S3FileSystem(region=region, **options)
        parts = urlsplit(endpoint if "://" in endpoint else f"https://{endpoint}")
        return fs.S3FileSystem(
            region=region or "us-east-1",
            scheme=parts.scheme,
            endpoint_override=(parts.netloc + parts.path).rstrip("/"),
            **options,
        )

    @contextmanager
    def _reaching(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            text = str(error)
            if _PASSING.search(text):
                raise Outage(f"Cannot {verb} {self}: {text}") from None
            if "NO_SUCH_BUCKET" in text or "Bucket '" in text:
                raise InputError(
                    f"{self}: there is no bucket {self.name!r}. Create it, or mend the name."
                ) from None
            if verb != "list" and isinstance(error, FileNotFoundError):
                raise
            raise RunError(
                f"Cannot {verb} {self}: {text}\nAny finished windows are safe. Check the bucket, "
                "the credentials and AWS_ENDPOINT_URL, then run the same command to continue."
            ) from None
        self.answered = True
