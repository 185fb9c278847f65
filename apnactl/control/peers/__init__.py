"""The other ASes with which this one exchanges packets.

`trust` stores the peers that the operator pins, and says which peers are in force.

Any other AS is discovered. `calls` and `introductions` notice that one is needed, and `discovery`
looks it up within the `budgets`. `examiner` fetches its records from reverse DNS, `proofs` judges
them with `rpki` or DNSSEC, and `discovered` stores the decision. `publisher` keeps our own records
in DNS.

`refresh` checks each peer when `index` says that it is due, so that nothing reads all peers. `skew`
compares clocks with them, because routers drop packets whose timestamps are a few seconds off.
"""
