"""The records as etcd holds them, and reads that go straight there."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from os.path import commonprefix
from typing import Any, NamedTuple

from apnactl.errors import UserError
from apnactl.store.etcd.client import Client, Message, TooLargeError, end_of, under

FORMAT = 2  # format 1 has the same keys, and becomes this one with its first commit
PAGE = 5000  # keys

Entry = tuple[str, bytes, int | None]  # a key, its value, and when it expires

_BULK_TIMEOUT = 60  # etcd visits every key of a range, however few it returns
_NEVER = bytes(8)


class Head(NamedTuple):
    last_commit: int  # 0 if there was none
    revision: int  # of all of etcd
    stamp: bytes = b""  # of that commit, since a restored etcd gives its revisions out again


class Remote:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.data = client.prefix + b"data/"
        self.head_key = self.data + b"head"
        self.records = self.data + b"records/"
        self._revision = 0  # the latest

    def head(self, *, revision: int = 0, background: bool = False) -> Head:
        """Returns the store's head, which only a member that has a quorum can give."""
        return self.head_in(
            self._client.call(
                "Range", {"key": self.head_key, "revision": revision}, background=background
            )
        )

    def head_in(self, response: Any) -> Head:
        for found in response.kvs:
            if found.value.partition(b" ")[0] not in (b"1", b"%d" % FORMAT):
                raise UserError(
                    f"the store in etcd does not have format 1 or {FORMAT}",
                    "Upgrade apnactl, or correct `prefix`",
                )
            return Head(found.mod_revision, response.header.revision, found.value)
        return Head(0, response.header.revision)

    def writing(self, key: str, value: bytes | None, expires: int | None) -> Message:
        if value is None:
            return {"request_delete_range": {"key": self._path(key)}}
        stamp = _NEVER if expires is None else max(expires, 1).to_bytes(8)
        return {"request_put": {"key": self._path(key), "value": stamp + value}}

    def moving_head(self) -> Message:
        value = f"{FORMAT} {secrets.token_hex(8)}".encode()
        return {"request_put": {"key": self.head_key, "value": value}}

    def entry(self, found: Any) -> Entry:
        """Decodes any bytes, so that a foreign value fails only when it is decrypted."""
        value = found.value
        expires = int.from_bytes(value[:8], signed=True) or None
        return found.key[len(self.records) :].decode("latin-1"), value[8:], expires

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        self._revision = self.head().revision
        try:
            yield
        finally:
            self._revision = 0

    def get(self, key: str) -> bytes | None:
        found = self._client.call("Range", {"key": self._path(key), "revision": self._revision}).kvs
        return self.entry(found[0])[1] if found else None

    def scan(self, prefix: str) -> Iterator[tuple[str, bytes]]:
        for page in self.pages(prefix, self._revision):
            yield from (entry[:2] for entry in page)

    def count(self, prefix: str) -> int:
        request = under(self._path(prefix)) | {"count_only": True, "revision": self._revision}
        return int(self._client.call("Range", request, timeout=_BULK_TIMEOUT).count)

    def expired(self, unix: float, limit: int) -> list[str]:
        entries = (entry for page in self.pages("", 0) for entry in page)
        return list(islice((key for key, _, at in entries if at is not None and at <= unix), limit))

    def pages(self, prefix: str, revision: int) -> Iterator[list[Entry]]:
        """Yields pages of records, all at one revision, which for 0 is the latest.

        To ask each time for all that is left would take etcd quadratic time. So a request ends
        where the prefix that the last page's keys shared does, and widens when that runs dry.
        """
        start = whole = self._path(prefix)
        depth, limit = len(whole), PAGE
        while start < end_of(whole):
            end = end_of(start[:depth])
            request = {"key": start, "range_end": end, "limit": limit, "revision": revision}
            try:
                page = self._client.call("Range", request, timeout=_BULK_TIMEOUT, background=True)
            except TooLargeError:
                if limit == 1:
                    raise
                limit = max(limit // 8, 1)
                continue
            revision = revision or page.header.revision
            if page.kvs:
                yield [self.entry(found) for found in page.kvs]
            if page.more:
                start = page.kvs[-1].key + b"\0"
                depth = len(commonprefix([page.kvs[0].key, page.kvs[-1].key]))  # noqa: RUF071
            else:
                start, depth, limit = end, max(depth - 1, len(whole)), PAGE

    def _path(self, key: str) -> bytes:
        return self.records + key.encode("latin-1")
