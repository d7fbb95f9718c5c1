import gc

import pytest
import torch

# The tests run in parallel processes, and their tensors are small.
torch.set_num_threads(1)


def pytest_collection_finish():
    # Each full collection would walk all that torch, Ax and pandas have imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
