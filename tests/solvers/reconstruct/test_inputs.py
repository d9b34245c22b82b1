"""`reconstruct` takes images and scans in the forms that users have."""

import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import scipy.sparse.linalg
import torch

import torchsparse_hb as hb
from benchmarks.quality.pictures import centred_mask, coil_maps, shrunk, snr
from torchsparse_hb.operators import DCT, Coils, Convolution, FunctionPair, KSpace, Pixels, Wavelet

IMAGE = shrunk(pywt.data.aero()[:184, :184], 46)[:, :40].astype(float) / 255
BASIS, MAPS = Wavelet(IMAGE.shape), coil_maps(46, 6)[:, :, :40]
MASK = centred_mask(IMAGE.shape, 0.4, np.random.default_rng(0))
QUICK = {"max_iter": 12}


def scanned(images):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, axes), norm="ortho"), axes)


@pytest.mark.parametrize(
    ("A", "grid"),
    [
        (Pixels(MASK * np.uint8(255)), np.where(MASK, IMAGE, np.nan)),
        (KSpace(MASK), scanned(IMAGE) * MASK),
        (Coils(MAPS, KSpace(MASK)), scanned(MAPS * IMAGE) * MASK),
        (Coils(MAPS, KSpace(MASK)), scanned(MAPS * IMAGE)[:, MASK]),
        (Coils(MAPS), MAPS * IMAGE),
        (
            Convolution(IMAGE.shape, [[1, -0.5]]),
            scipy.ndimage.convolve(IMAGE, [[1, -0.5]], mode="constant"),
        ),
    ],
)
def test_y_on_its_grid_gives_the_same_answer_as_flat_y(A, grid):
    flat = hb.reconstruct(A, A(IMAGE.ravel()), BASIS, **QUICK)
    found = hb.reconstruct(A, np.stack([grid, grid]), BASIS, **QUICK)
    assert found.x.shape == (2, IMAGE.size) and flat.signal.shape == IMAGE.shape
    torch.testing.assert_close(found.signal[1], flat.signal)


@pytest.mark.parametrize("coils", [False, True])
def test_frames_with_their_own_masks_are_a_batch(coils):
    frames = np.stack([IMAGE, 1e3 * IMAGE[::-1], IMAGE[:, ::-1]])
    masks = np.stack(
        [centred_mask(IMAGE.shape, share, np.random.default_rng(1)) for share in (0.3, 0.4, 0.5)]
    )
    wrap = (lambda A: Coils(MAPS, A)) if coils else lambda A: A
    grid = scanned(frames[:, None] * MAPS) if coils else scanned(frames)
    A = wrap(KSpace(masks, axes=2))
    assert hb.operators.check_adjoint(A) < 1e-12
    np.testing.assert_allclose(
        A(frames.ravel()), (grid.swapaxes(0, 1) if coils else grid)[..., masks].ravel(), atol=1e-7
    )
    found = hb.reconstruct(A, grid, BASIS, **QUICK)
    for signal, frame_y, mask in zip(found.signal, grid, masks, strict=True):
        torch.testing.assert_close(
            signal, hb.reconstruct(wrap(KSpace(mask)), frame_y, BASIS, **QUICK).signal
        )
    torch.testing.assert_close(hb.reconstruct(A, A(frames.ravel()), BASIS, **QUICK).x, found.x)
    assert hb.reconstruct(A, grid, Wavelet(frames.shape), **QUICK).signal.shape == frames.shape


@pytest.mark.parametrize("mode", ["constant", "scene"])
@pytest.mark.parametrize("prior", [Wavelet, DCT])
def test_deblurring_helps_whatever_lies_outside_the_frame(mode, prior):
    kernel, inside = np.outer(np.hanning(7), np.hanning(8)), (slice(5, -5), slice(6, -4))
    image, kernel = IMAGE[inside], kernel / kernel.sum()
    blurred = scipy.ndimage.convolve(IMAGE if mode == "scene" else image, kernel, mode="constant")
    blurred = blurred[inside] if mode == "scene" else blurred
    blurred = blurred + 1e-3 * np.random.default_rng(0).normal(size=image.shape)
    found = hb.reconstruct(Convolution(image.shape, kernel), blurred, prior(image.shape))
    assert snr(found.signal, image) > snr(blurred, image) + 2


def test_an_offset_a_smooth_phase_and_uneven_coils_barely_lower_the_snr():
    def quality(A, x, undo=lambda x: x):
        return snr(undo(hb.reconstruct(A, A(x.ravel()), BASIS).signal.numpy()), IMAGE + 0j)

    for A in (Pixels(MASK), KSpace(MASK)):
        assert quality(A, IMAGE + 300, lambda x: x - 300) > quality(A, IMAGE) - 0.1
    rows, columns = np.mgrid[-1:1:46j, -1:1:40j]
    phase, A = np.exp(1j * (rows**2 + columns)), KSpace(MASK)
    assert quality(A, IMAGE * phase, lambda x: x / phase) > quality(A, IMAGE) - 1
    uneven = Coils(MAPS * 50 * np.exp(rows + columns**2), A)
    assert quality(uneven, IMAGE) > quality(Coils(MAPS, A), IMAGE) - 1


def test_a_scaled_adjoint_is_accepted_and_a_wrong_one_is_refused():
    A, expected = KSpace(MASK), hb.reconstruct(KSpace(MASK), scanned(IMAGE), BASIS, **QUICK).x
    scaled = FunctionPair(A, lambda y: A.adjoint(y) / 1e4, A.shape, torch.complex128)
    torch.testing.assert_close(hb.reconstruct(scaled, A(IMAGE.ravel()), BASIS, **QUICK).x, expected)
    wrong = FunctionPair(A, lambda y: A.adjoint(y.conj()), A.shape, torch.complex128)
    with pytest.raises(ValueError, match="adjoint is wrong"):
        hb.reconstruct(wrong, A(IMAGE.ravel()), BASIS)


@pytest.mark.parametrize("sampling", [Pixels, KSpace])
def test_nonnegative_gives_a_real_image_with_a_higher_snr(sampling):
    image, A = (IMAGE - np.median(IMAGE)).clip(0), sampling(MASK)
    free, found = (
        hb.reconstruct(A, A(image.ravel()), BASIS, nonnegative=flag).x for flag in (False, True)
    )
    assert not found.is_complex() and found.min() >= 0 and snr(found, image) > snr(free, image)


def test_masked_entries_are_not_measured():
    everything, y = (
        Pixels(np.ones_like(MASK)),
        np.ma.array(np.where(MASK, IMAGE, np.nan), mask=~MASK),
    )
    expected = hb.reconstruct(Pixels(MASK), IMAGE, BASIS, **QUICK).x
    torch.testing.assert_close(hb.reconstruct(everything, y, BASIS, **QUICK).x, expected)


def test_a_physics_object_keeps_its_shapes():
    class Physics:
        def A(self, x):
            return x[..., ::2, :] + x[..., 1::2, :]

        def A_adjoint(self, y):
            return y.repeat_interleave(2, -2)

    x = torch.tensor(np.stack([IMAGE, IMAGE**2, 1 - IMAGE]), dtype=torch.float32).expand(
        2, -1, -1, -1
    )
    found = hb.reconstruct(Physics(), y := Physics().A(x), BASIS).signal
    assert found.shape == x.shape and snr(found, x.numpy()) > snr(
        Physics().A_adjoint(y) / 2, x.numpy()
    )
    assert hb.operators.check_adjoint(hb.operators.as_operator(Physics(), (3, 46, 40))) < 1e-5


def test_progress_is_shown_when_asked_for(capsys):
    for progress in (None, True):
        hb.reconstruct(Pixels(MASK), IMAGE, BASIS, progress=progress, **QUICK)
        assert ("reconstruct: 100%" in capsys.readouterr().err) == bool(progress)


def test_gaps_in_a_record_with_sharp_peaks_fill_in_as_well_as_by_straight_lines():
    x, leads = pywt.data.ecg().astype(float), []
    for seed in range(4):
        known = np.random.default_rng(seed).random(len(x)) < 0.5
        lines = np.interp(np.arange(len(x)), known.nonzero()[0], x[known])
        leads.append(snr(hb.reconstruct(Pixels(known), x, Wavelet(len(x))).x, x) - snr(lines, x))
    assert np.mean(leads) > 0


def test_a_physics_object_that_is_not_linear_is_refused():
    general = type("Physics", (), {"__module__": "deepinv.physics.forward"})

    class Haze(general):
        A = A_adjoint = staticmethod(torch.exp)

    with pytest.raises(TypeError, match="Haze is not a LinearPhysics"):
        hb.reconstruct(Haze(), torch.ones(1, 1, 46, 40), BASIS)
