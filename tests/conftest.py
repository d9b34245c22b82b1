import contextlib

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsparse_hb import native
from torchsparse_hb.linalg.policy import accelerator_path, insisting_on

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

NEEDS_GPU = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]


@contextlib.contextmanager
def by_routes(*routes):
    with accelerator_path(), insisting_on(*routes):
        yield


ROUTES = {
    "products": lambda: by_routes("products"),
    "shifted": lambda: by_routes("shifted", "panels"),
    "complement": lambda: by_routes("complement"),
    "momentum": lambda: by_routes("momentum"),
    "panels": lambda: by_routes("panels"),
}
PATHS = {
    "kernel": contextlib.nullcontext,
    "cpu": lambda: native.kernel("off"),
    "gpu-path-on-cpu": accelerator_path,
    "cuda": contextlib.nullcontext,
}
TENSOR_PATHS = ["cpu", "gpu-path-on-cpu", pytest.param("cuda", marks=NEEDS_GPU)]


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run slow tests, and more examples")
    parser.addoption("--examples", type=int, help="how many inputs each law gets for each solver")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "slow" in item.keywords and not config.getoption("--thorough"):
            item.add_marker(pytest.mark.skip(reason="slow; `make test-all` runs it"))


def on_path(request):
    with PATHS[request.param]():
        yield torch.device("cuda" if request.param == "cuda" else "cpu")


device = pytest.fixture(on_path, params=["kernel", *TENSOR_PATHS], name="device")
tensor_device = pytest.fixture(on_path, params=TENSOR_PATHS, name="tensor_device")


@pytest.fixture(scope="module")
def no_figures():
    """Drawing takes far longer than the small studies whose files these tests read."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsparse_hb.studies.Study.save_figures", lambda *_: [])
        yield
