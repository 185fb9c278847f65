"""An AS's keys and their rotation.

The root key (`root_key`) signs the AS's descriptor. The descriptor publishes key sets
(`authority`), which sign certificates and authenticate packets between ASes. The EphID keys
(`ephid_keys`) never leave the AS, and encrypt HIDs into EphIDs. `rotation` replaces key sets and
EphID keys when the policy says that they are due. An old key stays for as long as anything made
with it is valid.
"""
