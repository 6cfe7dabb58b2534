"""The devices that the kernels are tried on."""

import shutil
import sys

import fake_gpu
import pytest

from mne_group_inverse._backends.gpu import CudaBackend, NoGpuError


@pytest.fixture
def emulated_gpu(monkeypatch):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("the launcher needs Linux and g++")
    monkeypatch.setitem(sys.modules, "cupy", fake_gpu)
    return CudaBackend()


@pytest.fixture
def real_gpu():
    try:
        return CudaBackend()
    except NoGpuError as error:
        if "trial run" in str(error):
            raise
        pytest.skip("no GPU")


@pytest.fixture(params=["emulated_gpu", "real_gpu"])
def gpu(request):
    return request.getfixturevalue(request.param)
