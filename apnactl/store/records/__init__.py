"""All that an AS or access point stores. Times are Unix seconds, and IP addresses integers."""

from apnactl.store.records.access_point import EphidInfo, UpstreamRecord
from apnactl.store.records.authority import (
    AppliedPolicy,
    AuditEntry,
    AuditHead,
    Authority,
    Clock,
    EphidKey,
    IvCounter,
    OldEphidKey,
    Proposal,
    RegistryKey,
    SecretKeySet,
    Services,
)
from apnactl.store.records.base import KINDS, Record
from apnactl.store.records.blocks import Alias, Destination, Expiring, Tally
from apnactl.store.records.hosts import Binding, Host, Occupant, Place, RestingHid, RetiredKey
from apnactl.store.records.peers import BlockedAs, OwnChecklist, Peer, Proof
from apnactl.store.records.sanctions import BlockedPair, Report, Revocation, Standing, Strike
from apnactl.store.records.subscribers import (
    Change,
    CommittedImport,
    ImportBatch,
    Login,
    Subscriber,
)

__all__ = [
    "KINDS",
    "Alias",
    "AppliedPolicy",
    "AuditEntry",
    "AuditHead",
    "Authority",
    "Binding",
    "BlockedAs",
    "BlockedPair",
    "Change",
    "Clock",
    "CommittedImport",
    "Destination",
    "EphidInfo",
    "EphidKey",
    "Expiring",
    "Host",
    "ImportBatch",
    "IvCounter",
    "Login",
    "Occupant",
    "OldEphidKey",
    "OwnChecklist",
    "Peer",
    "Place",
    "Proof",
    "Proposal",
    "Record",
    "RegistryKey",
    "Report",
    "RestingHid",
    "RetiredKey",
    "Revocation",
    "SecretKeySet",
    "Services",
    "Standing",
    "Strike",
    "Subscriber",
    "Tally",
    "UpstreamRecord",
]
