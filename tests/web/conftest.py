import pytest

from tests.support.results import made_up_network
from tests.support.serving import serving


@pytest.fixture
def network():
    return made_up_network()


@pytest.fixture
def served(network):
    with serving(network) as served:
        yield served
