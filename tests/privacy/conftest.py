from tests.client.conftest import host, newcomer  # noqa: F401
