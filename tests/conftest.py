import contextlib

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsparse_hb.linalg.policy import accelerator_path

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


@pytest.fixture(params=["cpu", "gpu-path-on-cpu", pytest.param("cuda", marks=NEEDS_GPU)])
def device(request):
    with accelerator_path() if request.param == "gpu-path-on-cpu" else contextlib.nullcontext():
        yield torch.device("cuda" if request.param == "cuda" else "cpu")
