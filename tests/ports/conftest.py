import pytest


@pytest.fixture(params=[1, 2], ids=["single", "dual"])
def ports(request):
    return request.param
