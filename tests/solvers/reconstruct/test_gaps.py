"""Missing samples are filled better than by the nearest one, at any share and at the edges."""

import numpy as np
import pytest
import pywt.data
import scipy.sparse
from scipy.ndimage import distance_transform_edt, gaussian_filter

import torchsparse_hb as hb
from tests.helpers import array, on
from torchsparse_hb.operators import DCT, Pixels, Wavelet

PHOTOGRAPH = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)).astype(np.float32)
ROWS, COLUMNS = np.indices((64, 64))
SLOPE = np.sin(ROWS / 40 + COLUMNS / 70).astype(np.float32)
CHANCE = np.random.default_rng(0).random((64, 64))
FEW = [share > CHANCE for share in (0.005, 0.01, 0.03, 0.1)]
AT_EDGES = [ROWS >= 2, COLUMNS < 60, ROWS % 2 == 0]
PRIORS = [
    pytest.param(Wavelet, id="wavelets"),
    pytest.param(DCT, id="cosines"),
    pytest.param(
        lambda shape: hb.priors.Denoiser(lambda x, _: gaussian_filter(x, 0.7), shape), id="blur"
    ),
    pytest.param(hb.priors.Patches, id="patches", marks=pytest.mark.slow),
]


def nearest_error(image, known):
    nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.linalg.norm(image[tuple(nearest)] - image)


@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_beats_the_nearest_pixel(prior):
    cases = [(PHOTOGRAPH, known) for known in FEW[1:3]] + [(SLOPE, k) for k in FEW[:1] + AT_EDGES]
    images, masks = map(np.stack, zip(*cases, strict=True))
    found = hb.reconstruct(Pixels(CHANCE >= 0), np.ma.array(images, mask=~masks), prior((64, 64)))
    for signal, (image, known) in zip(array(found.signal), cases, strict=True):
        assert np.linalg.norm(signal - image) < nearest_error(image, known)


def test_a_gap_at_one_edge_is_not_filled_from_the_opposite_edge(tensor_device):
    known = ROWS >= 2
    images = np.stack([PHOTOGRAPH, np.r_[PHOTOGRAPH[:-4], PHOTOGRAPH[-4:] + 100]])
    found = hb.reconstruct(Pixels(known), *on(tensor_device, images), Wavelet((64, 64))).signal
    assert abs(array(found[:, :2]) - PHOTOGRAPH[:2]).mean() < 2


def test_a_sparse_matrix_that_picks_samples_gets_its_gaps_filled_too():
    known, gains = FEW[2], np.random.default_rng(1).uniform(1, 1.001, 64 * 64).astype(np.float32)
    A = scipy.sparse.diags(gains).tocsr()[known.ravel()]
    found = hb.reconstruct(A, A @ PHOTOGRAPH.ravel(), Wavelet((64, 64))).signal
    assert np.linalg.norm(array(found) - PHOTOGRAPH) < nearest_error(PHOTOGRAPH, known)


@pytest.mark.parametrize("sides", [(64, 64), (3, 64, 64)], ids=["each colour", "all colours"])
def test_colours_are_filled_along_the_image(sides):
    image, known = np.stack([PHOTOGRAPH, 255 - PHOTOGRAPH, 100 * SLOPE]), np.stack([FEW[2]] * 3)
    found = array(hb.reconstruct(Pixels(known), image, Wavelet(sides)).signal)
    errors = np.linalg.norm(found - image, axis=(1, 2))
    assert errors.sum() < sum(nearest_error(colour, FEW[2]) for colour in image)


def test_tones_are_still_found_from_too_few_samples_to_interpolate():
    coefficients, known = np.zeros(1024), np.random.default_rng(0).random(1024) < 0.15
    coefficients[[90, 333, 334, 610]] = 1, -2, 1, 1.5
    signal = array(DCT(1024).adjoint(coefficients))
    found = hb.reconstruct(Pixels(known), signal, DCT(1024)).signal
    np.testing.assert_allclose(found, signal, atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 64, 64), (64, 1, 64)])
def test_an_axis_of_length_one_changes_nothing(shape):
    found, expected = (
        hb.reconstruct(Pixels(FEW[3].reshape(s)), PHOTOGRAPH.reshape(s), Wavelet(s), max_iter=12).x
        for s in (shape, (64, 64))
    )
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize("prior", PRIORS[:3])
def test_a_wide_gap_at_an_edge_is_about_as_good_as_copying_the_last_sample(prior):
    ramp, known = np.arange(256.0), np.arange(256) < 192
    found = array(hb.reconstruct(Pixels(known), ramp, prior((256,))).signal)
    assert np.linalg.norm(found - ramp) < 1.02 * nearest_error(ramp, known)


def test_y_that_fits_both_the_grid_and_a_batch_is_read_as_the_grid():
    known = CHANCE.ravel().argsort().reshape(64, 64) < 64
    found, expected = (
        hb.reconstruct(Pixels(known), y, Wavelet((64, 64)), max_iter=5).signal
        for y in (PHOTOGRAPH, PHOTOGRAPH[known])
    )
    np.testing.assert_array_equal(found, expected)


def square(radius):
    return np.maximum(abs(ROWS - 30), abs(COLUMNS - 33)) < radius


def disc(radius):
    return np.hypot(ROWS - 30, COLUMNS - 33) < radius


@pytest.mark.parametrize("prior", [Wavelet, DCT])
def test_a_hole_in_a_flat_region_is_filled_flat(prior):
    cases = [
        (square(12), square(10)),
        (1 - disc(14), disc(11)),
        (np.where(square(12), 1, PHOTOGRAPH / 255), square(9)),
        (square(12) + 0.03 * CHANCE, square(9)),
    ]
    images, holes = map(np.stack, zip(*cases, strict=True))
    y = np.ma.array(images, np.float32, mask=holes)
    found = array(hb.reconstruct(Pixels(CHANCE >= 0), y, prior((64, 64))).signal)
    for error, hole in zip(found - images, holes, strict=True):
        assert np.sqrt(np.mean(error[hole] ** 2)) < 0.05


def test_a_hole_in_a_smooth_region_is_not_flattened():
    bump = np.exp(-((ROWS - 30) ** 2 + (COLUMNS - 33) ** 2) / 200).astype(np.float32)
    found = hb.reconstruct(Pixels(~disc(8)), bump, Wavelet((64, 64))).signal
    np.testing.assert_allclose(found, bump, atol=0.01)
