"""An AS's durable state: sealed records, each change with a revision that routers can follow."""
