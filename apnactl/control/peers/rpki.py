"""Has rpki-client validate an RPKI Signed Checklist (RFC 9323), and reads its verdict.

In file mode it follows the checklist's certificate up to a trust anchor through its cache, checks
each certificate's signature, dates, resources and CRL, and uses no network. It ignores manifests.
Whether a valid checklist is about our claim is for this module to say.
"""

import asyncio
import os
import re
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_network
from pathlib import Path
from typing import NamedTuple

import msgspec

from apnactl.control.peers.settings import DiscoverySettings
from apnactl.control.peers.signer import Signer, signer_of
from apnactl.dns.as_records import MAX_CHECKLIST
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import iso
from apnactl.runtime.processes import find_program
from apnactl.wire.claim import Claim
from apnactl.wire.packet import dotted

PROGRAM = "rpki-client"
TIMEOUT = 5.0  # seconds
MAX_OUTPUT = 1 << 20  # bytes

_LONGEST_QUOTE = 200
_STDOUT, _STDERR = 1, 2
_SIGN_AGAIN = "Its holder must have the output of `apnactl as proof request` signed again"
_REFRESH = "Check that rpki-client's timer runs, and `discovery.rpki_cache` and `rpki_tals`"
_NO_ISSUER = "unable to get local issuer certificate"
# The errors of OpenSSL that a fresher cache would not mend. Any other leaves the matter open.
_FAULTS = (
    "certificate revoked",
    "certificate has expired",
    "certificate signature failure",
    "RFC 3779 resource not subset of parent's resources",
)
# The trust anchors are under ta/, and an expired one may have nothing to do with this checklist.
_FAULT_OF_AN_ISSUER = re.compile(rf"^[^ ]+: rsync://[^ ]+: ({'|'.join(_FAULTS)})", re.MULTILINE)


class Validity(NamedTuple):
    signed: int  # the Unix time at which the checklist's certificate starts
    expires: int


class InvalidChecklistError(UserError):
    """The checklist is definitely no proof of the claim."""

    def __init__(self, cause: str, remedy: str = _SIGN_AGAIN) -> None:
        super().__init__(cause, remedy)


class UndecidedError(UserError):
    """This machine cannot tell now whether the checklist is valid."""


class _Numbers(msgspec.Struct):
    min: int
    max: int


class _Addresses(msgspec.Struct):
    min: str
    max: str


class _Resource(msgspec.Struct):
    asid: int | None = None
    asrange: _Numbers | None = None
    ip_prefix: str | None = None
    ip_range: _Addresses | None = None

    def has_number(self, asn: int) -> bool:
        return self.asrange.min <= asn <= self.asrange.max if self.asrange else self.asid == asn

    def has_address(self, aid: int) -> bool:
        if self.ip_range:
            first, last = (ip_network(it)[0] for it in (self.ip_range.min, self.ip_range.max))
            return not isinstance(first, IPv6Address) and int(first) <= aid <= int(last)
        return self.ip_prefix is not None and IPv4Address(aid) in ip_network(self.ip_prefix)


class _File(msgspec.Struct):
    hash_digest: bytes


class _Report(msgspec.Struct):
    validation: str
    error: str = ""  # version 8 appends it to `validation`
    signed_with_resources: list[_Resource] = []
    filenamesandhashes: list[_File] = []


async def validate(checklist: bytes, claim: Claim, settings: DiscoverySettings) -> Validity:
    """Returns only if the checklist proves the claim now."""
    signer = _current_signer(checklist)
    # The name's ending tells rpki-client the type, and it reads the file as its own user.
    try:
        with tempfile.NamedTemporaryFile(prefix="apnactl-", suffix=".sig", dir="/tmp") as file:
            file.write(checklist)
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            output, warnings = await _run([*command(settings), "-f", file.name])
    except OSError as error:
        raise UndecidedError(f"cannot run {PROGRAM}: {error}", "Check its installation") from None
    judge(output, warnings.replace(f"{file.name}: ", ""), claim)
    return Validity(*signer)


def judge(output: bytes, warnings: str, claim: Claim) -> None:
    """Returns only if rpki-client's output says that the checklist is valid and has the claim."""
    try:
        report = msgspec.json.decode(output, type=_Report)
        has_aid = any(it.has_address(claim.aid) for it in report.signed_with_resources)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        raise UndecidedError(f"{PROGRAM} gave no verdict", "Use version 8.2 or later") from None
    verdict, _, error = report.validation.partition(", ")
    error = error or report.error
    if verdict in ("", "N/A"):
        raise InvalidChecklistError(f"the checklist is malformed or altered: {_quote(warnings)}")
    if not report.filenamesandhashes:
        raise UndecidedError(f"{PROGRAM} listed no files", "Use version 8.2 or later")
    if not has_aid:
        raise InvalidChecklistError(f"the checklist does not cover the address {dotted(claim.aid)}")
    if not any(it.has_number(claim.asn) for it in report.signed_with_resources):
        raise InvalidChecklistError(f"the checklist does not cover AS number {claim.asn}")
    if claim.digests.isdisjoint(it.hash_digest for it in report.filenamesandhashes):
        raise InvalidChecklistError("the checklist is for another file, such as another root key's")
    if verdict != "OK" or error:
        raise _failure(verdict, error, warnings)


def _failure(verdict: str, error: str, warnings: str) -> UserError:
    if error.startswith(_FAULTS):
        return InvalidChecklistError(f"the checklist is not valid: {_quote(error)}")
    if verdict == "Failed" and not error:  # the chain is good, but not for these resources
        return InvalidChecklistError(f"the checklist is not valid: {_quote(warnings)}")
    if error != _NO_ISSUER:
        return UndecidedError(f"cannot check the checklist: {_quote(error or verdict)}", _REFRESH)
    if fault := _FAULT_OF_AN_ISSUER.search(warnings):
        return InvalidChecklistError(f"the checklist's issuer is not valid: {fault[1]}")
    return UndecidedError(
        f"the RPKI cache has no current chain to the checklist's issuer: {_quote(warnings)}",
        _REFRESH,
    )


def _current_signer(checklist: bytes) -> Signer:
    """Checks the dates too, because rpki-client reports a stale CRL in place of an expiry."""
    if len(checklist) > MAX_CHECKLIST:
        raise InvalidChecklistError(f"the checklist has more than {MAX_CHECKLIST} bytes")
    try:
        signer = signer_of(checklist)
    except ProtocolError as error:
        raise InvalidChecklistError(f"the checklist is malformed: {error}") from None
    if time.time() < signer.not_before:
        cause = f"the checklist is not valid before {iso(signer.not_before)}"
        raise InvalidChecklistError(cause, "Wait until then, or check this machine's clock")
    if time.time() >= signer.not_after:
        raise InvalidChecklistError(f"the checklist expired at {iso(signer.not_after)}")
    return signer


def command(settings: DiscoverySettings) -> list[str]:
    if not (program := find_program(PROGRAM, "/usr/sbin")):
        raise UndecidedError(f"{PROGRAM} is not installed", "Install the package rpki-client")
    if not (tals := sorted(Path(settings.rpki_tals).glob("*.tal"))):
        raise UndecidedError(
            f"{settings.rpki_tals} has no trust anchor locators",
            "Install the package rpki-trust-anchors, or set `discovery.rpki_tals`",
        )
    cache = ["-d", str(settings.rpki_cache)] if settings.rpki_cache else []
    return [program, "-j", *cache, *(word for tal in tals for word in ("-t", str(tal)))]


class _Child(asyncio.SubprocessProtocol):
    def __init__(self) -> None:
        self.output = {_STDOUT: bytearray(), _STDERR: bytearray()}
        self.is_flooding = False
        self.done = asyncio.Event()

    def pipe_data_received(self, fd: int, data: bytes | str) -> None:
        assert isinstance(data, bytes)
        if len(self.output[fd]) + len(data) > MAX_OUTPUT:
            self.is_flooding = True
            self.done.set()
        else:
            self.output[fd] += data

    def connection_lost(self, exc: Exception | None) -> None:
        self.done.set()


async def _run(words: list[str]) -> tuple[bytes, str]:
    transport, child = await asyncio.get_running_loop().subprocess_exec(
        _Child, *words, stdin=subprocess.DEVNULL, start_new_session=True
    )
    try:
        async with asyncio.timeout(TIMEOUT):
            await child.done.wait()
    except TimeoutError:
        raise UndecidedError(f"{PROGRAM} took more than {TIMEOUT:g} s", "Try again") from None
    finally:
        if child.is_flooding or not child.done.is_set():
            with suppress(ProcessLookupError):
                os.killpg(transport.get_pid(), signal.SIGKILL)  # it forks a parser
        transport.close()
    warnings = child.output[_STDERR].decode(errors="replace")
    if child.is_flooding:
        raise UndecidedError(f"{PROGRAM} printed too much", "Check its installation")
    if transport.get_returncode():
        raise UndecidedError(f"{PROGRAM} failed: {_quote(warnings)}", _REFRESH)
    return bytes(child.output[_STDOUT]), warnings


def _quote(said: str) -> str:
    """Returns the first complaint as harmless text, since parts of it come from a stranger."""
    # Lines without the program's name are advice on disk space.
    lines = re.findall(r"^rpki-client: (.*)", said, re.MULTILINE) or [said.strip()]
    # A trust anchor that is missing is the likely cause only if nothing else is said.
    line = next((it for it in lines if not re.match("(parse file )?ta/", it)), lines[0])
    return re.sub(r"[^ -~]", "?", line[:_LONGEST_QUOTE]) or "it gave no reason"
