from contextlib import closing

import pytest

from tests.support.access_point import AccessPoint
from tests.support.isp import Isp


@pytest.fixture
def ap(tmp_path):
    """An access point with two upstreams, which has run for long enough to accept packets."""
    with closing(Isp(tmp_path)) as isp, closing(AccessPoint(tmp_path, isp, upstreams=2)) as made:
        isp.time += 10
        yield made
