"""What a host or an access point asks of its AS: the control plane of a host.

`bootstrap` authenticates to the registry (RS), and gets the shared key and a first lease. With
those, the `control_client` configures the data plane's router link, renews the lease, and sends
every request to the management service (MS). `ephid_pool` fetches EphIDs through it ahead of need,
and `descriptor_cache` the descriptors by which certificates of other ASes are verified. The
`dialler` gives each outgoing flow an EphID and a connection. `shutoffs` and `aa` ask a peer's
accountability agent (AA) to stop a sender, and `upstream` is an access point's use of all this.
"""
