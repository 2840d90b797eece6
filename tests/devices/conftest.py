import pytest
import torch

from tests.devices import stand_in
from torchfilter._engine.devices import widest_dtype


@pytest.fixture(scope="session", autouse=True)
def registered():
    if not stand_in.is_possible:
        pytest.skip("this torch cannot have a device that is written in Python")
    stand_in.register()


@pytest.fixture
def device():
    return torch.device(stand_in.NAME, 0)


@pytest.fixture
def like_mps(monkeypatch, float32):
    monkeypatch.setattr(stand_in.state, "like_mps", True)
    widest_dtype.cache_clear()
    yield
    widest_dtype.cache_clear()
