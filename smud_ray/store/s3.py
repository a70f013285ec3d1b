"""A run folder in S3, or in any store that speaks its protocol. An outage is sat out."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import IO, Any, BinaryIO, TypeVar

from smud_ray.errors import RunError
from smud_ray.store.bucket import Bucket, Outage
from smud_ray.store.lease import Lease

_log = logging.getLogger("smud_ray")

T = TypeVar("T")

_OUTAGE_SECONDS = 900.0
# A store that has never answered may as well be a wrong address, which should be told soon.
_FIRST_OUTAGE_SECONDS = 30.0
_LONGEST_PAUSE_SECONDS = 5.0


class S3Files:
    """Implements `store.files.Files`.

    An object appears whole or not at all, so there are no drafts.
    """

    def __init__(self, url: str, proven: bool = False) -> None:
        self.bucket = Bucket(url)
        self.bucket.answered = proven
        self._lease: Lease | None = None

    def __str__(self) -> str:
        return str(self.bucket)

    def read(self, name: str) -> bytes:
        return self._patiently(self.bucket.read, name)

    def names(self, folder: str = "") -> list[str]:
        return self._patiently(self.bucket.names, folder)

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        try:
            with tempfile.SpooledTemporaryFile(64_000_000) as content:
                yield content  # type: ignore[misc]
                self._patiently(self._upload, name, content)
        except OSError as error:
            raise RunError(
                f"Cannot prepare {self}/{name} in {tempfile.gettempdir()}: {error}. The finished "
                "windows are safe. Free some space there, then run the same command to continue."
            ) from None

    def remove(self, name: str) -> None:
        self._patiently(self._remove, name)

    @contextmanager
    def locked(self) -> Iterator[None]:
        with ExitStack() as held:
            self._lease = self._patiently(held.enter_context, Lease(self.bucket))
            yield
        self._lease = None

    def _upload(self, name: str, content: IO[bytes]) -> None:
        self._confirm()
        # An upload that Ctrl-C cut short would publish part of a file. A thread gets no Ctrl-C.
        with ThreadPoolExecutor(1) as sheltered:
            sheltered.submit(self.bucket.upload, name, content).result()

    def _remove(self, name: str) -> None:
        self._confirm()
        self.bucket.remove(name)

    def _confirm(self) -> None:
        """Check the lease at each attempt, since another run may take over during an outage."""
        if self._lease:
            self._lease.confirm()

    def _patiently(self, request: Callable[..., T], *arguments: Any) -> T:
        limit = _OUTAGE_SECONDS if self.bucket.answered else _FIRST_OUTAGE_SECONDS
        began = None
        while True:
            try:
                result = request(*arguments)
            except Outage as outage:
                if began is None:
                    began = time.monotonic()
                    _log.warning("%s\nTrying again for up to %g s.", outage, limit)
                if (waited := time.monotonic() - began) > limit:
                    raise RunError(
                        f"{outage}\nThat has lasted {waited:.0f} s. Any finished windows are safe. "
                        "Check the network and AWS_ENDPOINT_URL, then run the same command to "
                        "continue."
                    ) from None
                time.sleep(min(0.2 + waited / 2, _LONGEST_PAUSE_SECONDS))
            else:
                if began is not None:
                    _log.warning("%s answers again, after %.0f s.", self, time.monotonic() - began)
                return result
