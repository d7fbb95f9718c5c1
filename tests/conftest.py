import pytest
import torch

# The tests run in parallel processes, and their tensors are small.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
