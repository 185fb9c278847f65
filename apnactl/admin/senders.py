"""Finding the subscribers who send most."""

import time
from collections import Counter

from apnactl.admin import routers
from apnactl.admin.context import AdminContext, Row
from apnactl.control.aa import sanctions
from apnactl.errors import UserError
from apnactl.isp.config import AsConfig
from apnactl.router import census
from apnactl.store.records import Binding, Subscriber


def busiest(context: AdminContext, seconds: float, limit: int) -> list[Row]:
    """Samples this machine's router, and returns a row for each of the busiest subscribers."""
    config, store = context.config, context.store
    if not isinstance(config, AsConfig):
        raise UserError(
            "an access point has no router to take samples",
            "Watch the clients' link with a tool such as `iftop`",
        )
    routers.require_privileges()
    with (
        routers.running(config) as datapath,
        census.taking(datapath, census.Of.HOSTS, config.run_dir) as hosts,
    ):
        rates = hosts.measure(seconds)
    bits, packets = Counter[str](), Counter[str]()
    for rate in rates:  # a subscriber can have had two HIDs, and the AS's services are nobody's
        if (binding := store.get(Binding, rate.who)) and binding.subscriber:
            bits[binding.subscriber] += rate.bits_per_second
            packets[binding.subscriber] += rate.packets_per_second
    return [
        {
            "name": name,
            "class": subscriber.class_name,
            "packets_per_second": packets[name],
            "bits_per_second": total,
            "limit_megabits": sanctions.limit_of(store, subscriber, time.time())[0] or None,
        }
        for name, total in bits.most_common(limit)
        if (subscriber := store.get(Subscriber, name))
    ]
