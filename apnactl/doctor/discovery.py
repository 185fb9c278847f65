"""Checks that this AS can verify other ASes' proofs, and that they can find its own.

All are warnings, since no pinned peer depends on either.
"""

import time
from pathlib import Path

from apnactl.control.peers import rpki
from apnactl.control.peers.publisher import Publication
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.doctor.findings import Findings
from apnactl.store.store import Store

_USUAL_CACHES = Path("/var/lib/rpki-client/cache"), Path("/var/cache/rpki-client")


def check(found: Findings, settings: DiscoverySettings, store: Store) -> None:
    proofs, publication = store.policy.peer_proofs, Publication.of(store, time.time())
    if "rpki" in proofs:
        _check_rpki(found, settings)
    if not (proofs or publication.checklist):
        return
    with found.trying("own proof", "the daemon keeps this AS's records in its reverse zone"):
        for warning in publication.warnings:
            detail, _, remedy = warning.partition(". ")
            found.warn("own proof", detail, remedy.removesuffix("."))
        if not settings.zone:
            found.warn(
                "own proof",
                "without `discovery.zone`, the daemon does not publish this AS's descriptor",
                "Set it, or publish the records of `apnactl as proof show` after each key rotation",
            )


def _check_rpki(found: Findings, settings: DiscoverySettings) -> None:
    with found.trying("rpki", f"{rpki.PROGRAM} has trust anchor locators and a cache"):
        try:
            rpki.command(settings)
        except rpki.UndecidedError as error:
            found.warn("rpki", f"the policy accepts checklists, but {error.cause}", error.remedy)
            return
        caches = [Path(settings.rpki_cache)] if settings.rpki_cache else _USUAL_CACHES
        if not any(next(it.glob("ta/*/*.cer"), None) for it in caches):
            found.warn(
                "rpki",
                f"{rpki.PROGRAM} has fetched no trust anchor to {' or '.join(map(str, caches))}",
                "Start its timer, or set `discovery.rpki_cache`",
            )
