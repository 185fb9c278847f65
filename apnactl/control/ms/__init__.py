"""The management service (MS), which issues EphIDs and their certificates to hosts.

A request waits in `request_queue`, where hosts take turns. `service` decrypts it through
`control_link`, has `validator` check it and charge the subscriber's `quotas`, and passes it to a
source of EphIDs. On an AS, `issuer` turns it into an order, which this process or one of
`worker_pool` signs and sends. That path is synchronous and writes nothing to the store. On an
access point, `proxy` forwards the request to the upstream provider instead.
"""
