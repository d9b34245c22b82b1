"""What a user gets on a GPU with no switch set."""

import shutil
import sysconfig
import warnings

import pytest
import torch

import torchsparse_hb as hb
from tests.conftest import GPU, NEEDS_GPU, needs_triton
from torchsparse_hb.cli import main
from torchsparse_hb.solvers.backends import counting_problems
from torchsparse_hb.solvers.backends.triton import self_test

pytestmark = NEEDS_GPU


def back_ends_of_the_readmes_example():
    """At a small size. It must be solved, and give no warning."""
    random = torch.Generator().manual_seed(0)
    A = torch.randn(64, 128, generator=random).to(GPU)
    chosen = torch.rand(3, 128, generator=random).argsort() < 4
    x = (torch.randn(3, 128, generator=random) * chosen).to(GPU)
    with counting_problems() as given, warnings.catch_warnings():
        warnings.simplefilter("error")
        result = hb.hbhtp(A, x @ A.T, k=4)
    assert (result.x - x).abs().max() < 1e-5
    return set(given)


@needs_triton
def test_the_readmes_example_goes_through_triton_unless_it_is_turned_off():
    assert back_ends_of_the_readmes_example() == {"triton"}
    with hb.native.kernel("off"):
        assert back_ends_of_the_readmes_example() == {"tensor"}


def without_triton(patch, empty_folder):
    patch.setattr(self_test, "_is_installed", lambda: False)


def without_a_compiler(patch, empty_folder):
    patch.delenv("CC", raising=False)
    patch.setenv("PATH", str(empty_folder))


def without_headers(patch, empty_folder):
    patch.setattr(shutil, "which", lambda name: name)
    patch.setattr(sysconfig, "get_path", lambda *_: str(empty_folder))


def on_an_old_gpu(patch, empty_folder):
    patch.setattr(torch.cuda, "get_device_capability", lambda _: (6, 1))


LACKS = {
    "not installed": without_triton,
    "no C compiler": without_a_compiler,
    "headers": without_headers,
    "compute capability": on_an_old_gpu,
}


@needs_triton
def test_where_triton_cannot_run_the_tensor_path_does_and_info_says_why(tmp_path, capsys):
    for reason, lack in LACKS.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("TRITON_INTERPRET", raising=False)
            patch.setattr(
                self_test, "_missing_build_tool", self_test._missing_build_tool.__wrapped__
            )
            lack(patch, tmp_path)
            assert back_ends_of_the_readmes_example() == {"tensor"}
            main(["info"])
        assert reason in capsys.readouterr().out.partition("Triton: not used")[2]
    assert not self_test.failure
