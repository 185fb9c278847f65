import pytest

from tests.support.speedups import VERSIONS


@pytest.fixture(params=VERSIONS, scope="session")
def version(request):
    """The C extension, and then its reference."""
    return VERSIONS[request.param]
