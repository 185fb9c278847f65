"""The parts of `as status` that come from the configuration, the router and the store."""

from apnactl.isp.config import AsConfig
from apnactl.router.supervisor import RouterSupervisor
from apnactl.store.records import BlockedPair, Host, Report, Revocation, Services, Subscriber
from apnactl.store.store import Store

Row = dict[str, object]


def of_config(config: AsConfig) -> Row:
    return {
        "aid": str(config.aid),
        "asn": config.asn,
        "store": "etcd" if config.etcd else "sqlite",
        "inside": config.inside,
        "outside": config.outside,
    }


async def of_router(router: RouterSupervisor | None) -> Row:
    absent: Row = {
        "ports": [],
        "program_id": None,
        "packets": {},
        "lost_frames": None,
        "queued_peers": 0,
        "unrouted_peers": [],
    }
    return absent | (await router.status() if router else {})


def of_store(store: Store) -> Row:
    return {
        "subscribers": store.count(Subscriber),
        "hosts": store.count(Host) - store.count(Services),
        "revoked_ephids": store.count(Revocation),
        "blocked_pairs": store.count(BlockedPair),
        "reports": store.count(Report),
    }
