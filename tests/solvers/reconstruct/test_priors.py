import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import torch

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from benchmarks.quality.pictures import centred_mask, shrunk, snr
from benchmarks.quality.scenes import tomography
from tests.helpers import array, on
from torchsparse_hb.operators import KSpace, Pixels, Wavelet
from torchsparse_hb.priors import Denoiser, Patches
from torchsparse_hb.solvers.reconstruct.matching import Tiling, match_patches
from torchsparse_hb.solvers.reconstruct.patches import _shrink_singular_values
from torchsparse_hb.solvers.reconstruct.prior import Context

IMAGE = shrunk(pywt.data.ascent()[:192, :192], 48)
KNOWN = np.random.default_rng(0).random(IMAGE.shape) < 0.5
SHAPES = [(1,), (5,), (70,), (2, 2), (7, 19), (23, 30), (3, 12, 11), (9, 10, 8)]


@pytest.mark.parametrize("shape", [(70,), (17, 21), (3, 12, 11)])
def test_groups_hold_the_nearest_patches(shape):
    signal, tiling = np.random.default_rng(0).normal(size=(2, *shape)), Tiling.of(shape)
    groups = match_patches(torch.tensor(signal).flatten(1), tiling, 1, max_elements=10**5).numpy()
    patches = np.lib.stride_tricks.sliding_window_view(signal, (2, *tiling.patch))[0]
    corners = np.array(list(np.ndindex(patches.shape[: len(shape)])))
    references = (
        torch.cartesian_prod(*tiling.reference_corners(1, "cpu")).view(len(groups), -1).numpy()
    )
    for group, reference in zip(groups, references, strict=True):
        near = corners[(abs(corners - reference) <= tiling.radii).all(1)]
        distances = [np.square(patches[tuple(at)] - patches[tuple(reference)]).sum() for at in near]
        nearest = near[np.argsort(distances)[: tiling.group_size]]
        assert set(group) == set(np.ravel_multi_index(nearest.T, shape))


@pytest.mark.parametrize("length", [36, 72])
def test_a_group_keeps_its_principal_components_and_loses_its_noise(length):
    rng = np.random.default_rng(0)
    clean = 5 + rng.normal(size=(20, 40, 2)) @ rng.normal(size=(20, 2, length))
    noisy = clean + 0.1 * rng.normal(size=clean.shape)
    kept, _ = _shrink_singular_values(
        torch.tensor(noisy), torch.full((20, 1), 0.15, dtype=torch.float64)
    )
    assert np.linalg.norm(array(kept) - clean) < 0.5 * np.linalg.norm(noisy - clean)


@pytest.mark.parametrize("shape", SHAPES)
def test_with_no_threshold_patches_of_any_shape_give_the_signal_back(shape):
    parts = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, np.prod(shape))))
    ones = torch.ones(2, 1, dtype=torch.float64)
    for iteration in (0, 8, 24):
        found, _ = Patches(shape).shrink(parts, Context(iteration, 1e-5 * ones, ones, 10**5), ())
        torch.testing.assert_close(found, parts, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["pixels", "k-space with a phase", "CT"])
@pytest.mark.many
def test_patches_beat_wavelets(kind):
    if kind == "CT":
        x, A, y = tomography(np.kron(np.eye(4) + np.tri(4)[::-1], np.ones((8, 8))), 6, np.inf, 32)
    else:
        x = IMAGE * np.exp(1j * np.linspace(0, 3, 48)).astype("c8") if "phase" in kind else IMAGE
        mask = centred_mask(x.shape, 0.4, np.random.default_rng(0))
        A = Pixels(KNOWN) if kind == "pixels" else KSpace(mask)
        y = A(x.ravel())
    by_wavelets, found = (
        hb.reconstruct(A, y, prior(x.shape)).signal for prior in (Wavelet, Patches)
    )
    assert snr(found, x) > snr(by_wavelets, x) + 0.5


def test_patches_give_a_batch_the_answers_of_single_calls_within_the_memory_budget(tensor_device):
    images = np.stack([IMAGE[:20, :24], 1e9 * IMAGE[20:40, :24], np.full((20, 24), np.nan)])
    A, prior, options = Pixels(KNOWN[:20, :24]), Patches((20, 24)), {"max_iter": 6}
    (y,) = on(tensor_device, images, dtype=torch.float64)
    with pytest.warns(hb.NumericalWarning), OperationLog() as log, torch.device("meta"):
        found = hb.reconstruct(A, y, prior, memory_budget=2**21, **options)
    assert log.peak_bytes < 2**21 and found.failed.tolist() == [False, False, True]
    for one_y, signal in zip(y[:2], found.signal, strict=False):
        torch.testing.assert_close(hb.reconstruct(A, one_y, prior, **options).signal, signal)


def test_a_real_denoiser_gets_images_and_sigmas_in_the_callers_units():
    from skimage.restoration import denoise_nl_means

    seen = []

    def denoise(x, sigma):
        seen.append((x.shape, float(x.mean()), sigma))
        return denoise_nl_means(x.numpy(), 5, 6, 0.8 * sigma, sigma=sigma)

    found = hb.reconstruct(Pixels(KNOWN), 1000 * IMAGE, Denoiser(denoise, IMAGE.shape)).signal
    by_wavelets = hb.reconstruct(Pixels(KNOWN), IMAGE, Wavelet(IMAGE.shape)).signal
    assert snr(found / 1000, IMAGE) > snr(by_wavelets, IMAGE) - 0.5
    shape, mean, sigma = seen[0]
    assert shape == IMAGE.shape and mean == pytest.approx(1000 * IMAGE.mean(), rel=0.05)
    assert 0.1 < sigma / (1000 * IMAGE.std()) < 1


def test_a_network_gets_a_batch_with_channels_in_its_own_precision():
    class Smoother(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.kernel = torch.nn.Parameter(torch.full((1, 1, 3, 3), 1 / 9))

        def forward(self, x, sigma):
            assert x.shape[1:] == (1, 48, 48) and sigma.shape == (len(x),)
            return torch.conv2d(torch.nn.functional.pad(x, [1] * 4, "replicate"), self.kernel)

    images = np.stack([IMAGE, IMAGE.T]).astype(float)
    found = hb.reconstruct(Pixels(KNOWN), images, Denoiser(Smoother(), (48, 48)), max_iter=10)
    assert snr(found.signal, images) > snr(scipy.ndimage.uniform_filter(images, (1, 5, 5)), images)


@pytest.mark.parametrize(
    ("fn", "message"),
    [(lambda x, sigma: x[1:], "like its input"), (lambda x, sigma: x * np.nan, "returned NaN")],
)
def test_a_faulty_or_unwrapped_denoiser_raises_an_error_that_says_why(fn, message):
    with pytest.raises(ValueError, match=message):
        hb.reconstruct(Pixels(KNOWN), IMAGE, Denoiser(fn, IMAGE.shape))
    with pytest.raises(TypeError, match=r"priors\.Denoiser"):
        hb.reconstruct(Pixels(KNOWN), IMAGE, fn)
