"""Keeps every test away from the network and the user's own data, and offers tiny inputs."""

import gc
import os
import socket
import tempfile
from contextlib import nullcontext

import numpy as np
import pytest

# Several test workers share the cores, and subprocesses must round as this process does.
os.environ["OMP_NUM_THREADS"] = "1"
# Set before any import, since matplotlib writes its font cache as it loads.
CACHE = tempfile.TemporaryDirectory(prefix="airfl-tests-")
os.environ["XDG_CACHE_HOME"] = CACHE.name


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk all that the tests import.


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA GPU")


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))  # Held but not listening, so it refuses at once.
        patch.setenv("AIRFL_DATA_DIR", str(tmp_path_factory.mktemp("no-data")))
        nowhere = f"http://127.0.0.1:{closed_port.getsockname()[1]}/"
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("MNIST", "FASHION_MNIST", "CIFAR10"):
            patch.setenv(f"AIRFL_{name}_MIRROR", nowhere)
        yield


@pytest.fixture(scope="session")
def tiny_npz(tmp_path_factory):
    """Three noisy classes of 8x8 images: 103 to train on, so that no K divides them evenly."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(3, 1, 8, 8))
    arrays = {}
    for split, count in (("train", 103), ("test", 60)):
        labels = np.arange(count) % 3
        images = centres[labels] + 2 * rng.normal(size=(count, 1, 8, 8))
        arrays |= {f"x_{split}": images.astype(np.float32), f"y_{split}": labels}
    file = tmp_path_factory.mktemp("tiny") / "tiny.npz"
    np.savez(file, **arrays)
    return str(file)


@pytest.fixture(
    params=[
        pytest.param("pretend", marks=pytest.mark.slow),
        pytest.param("real", marks=pytest.mark.gpu),
    ]
)
def gpu(request):
    """The test runs twice: on a pretend CUDA device, and under `make gpu` on a real one."""
    from tests.pretend_gpu import PretendGpu

    with PretendGpu() if request.param == "pretend" else nullcontext():
        yield request.param


@pytest.fixture
def one_device():
    """A context in which an operation that mixes devices fails, as it would on a GPU."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves

    class OneDevice(TorchDispatchMode):
        def __init__(self, kind):
            super().__init__()
            self.kind = kind

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
            kinds = {tensor.device.type for tensor in tensors if tensor.ndim}
            assert self.kind not in kinds or len(kinds) == 1, f"{function} mixes {kinds}"
            return function(*args, **(kwargs or {}))

    return OneDevice
