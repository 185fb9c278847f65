"""The registry, the management service and the accountability agent.

Requests come in, and replies and records go out. No service touches a map.
"""
