"""DNS: carrying messages, validating DNSSEC, and the records that hold certificates."""
