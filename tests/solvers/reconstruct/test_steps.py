"""The parts of the loop, each against what it stands for."""

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from benchmarks.quality.pictures import centred_mask, coil_maps, mri_slice, shrunk, snr
from torchsparse_hb.operators import Coils, FunctionPair, KSpace, Pixels, Wavelet
from torchsparse_hb.priors import Denoiser
from torchsparse_hb.solvers.reconstruct.agreement import Geometry, agree, pull
from torchsparse_hb.solvers.reconstruct.prior import Schedule
from torchsparse_hb.solvers.reconstruct.search import Falls, held_out

IMAGE = shrunk(mri_slice(), 32)


class Matrix:
    """All that the steps ask of a system. Its adjoint is mis-scaled."""

    def __init__(self, singular_values, seed):
        rng = np.random.default_rng(seed)
        self.left, right = (np.linalg.qr(rng.normal(size=(n, 30)))[0] for n in (30, 50))
        self.A = torch.tensor(self.left * singular_values @ right.T)
        self.y, self.rows = torch.tensor(self.left.T), torch.ones(30, 30, dtype=torch.bool)

    def apply(self, x):
        return x @ self.A.T

    def correlate(self, residual):
        return 7 * residual @ self.A


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [1, 3, 1000])
def test_a_pull_lessens_every_direction_and_never_overshoots_past_momentum(condition, seed):
    system = Matrix(5 * np.geomspace(1, 1 / condition, 30), seed)
    alone = Geometry.of(system, system.rows, None)
    geometry = Geometry(*(field[:1] for field in alone[:3]), None)
    shares = [
        (system.apply(pull(system, system.y, system.rows, geometry, effort)) * system.y).sum(1)
        for effort in torch.tensor([1.0, 3.0])
    ]
    for share in shares:  # of each singular direction, that one pull fits
        assert share.min() > 0 and share.max() < 1.8  # 2 (1 + beta) / alpha
    if condition == 1:
        torch.testing.assert_close(shares[0], torch.ones(30, dtype=torch.float64))
    else:
        assert shares[1][-1] > 2 * shares[0][-1]


def test_agreeing_with_few_singular_values_is_the_pseudoinverse():
    system = Matrix(np.repeat([1, 0.3], 15), 0)
    y = system.y.sum(0, keepdim=True)
    x = agree(system, 0 * system.A[:1], y, system.rows[:1], Geometry.of(system, system.rows, None))
    np.testing.assert_allclose(x[0], np.linalg.pinv(system.A.numpy()) @ y[0].numpy(), atol=1e-10)


def test_weak_places_are_held_out_with_all_their_coils():
    rng = np.random.default_rng(0)
    y, measured = rng.normal(size=(4, 5000)), rng.random(5000) < 0.5
    flat = (torch.tensor(t).view(1, -1) for t in (y * measured, np.tile(measured, 4)))
    out = held_out(*flat, 0.1, torch.arange(5000).tile(4)).view(4, -1).numpy()
    sizes = np.linalg.norm(y, axis=0)
    assert (out == out[0]).all() and not out[0, ~measured].any()
    assert sizes[out[0]].max() <= np.quantile(sizes[measured], 0.8)
    assert out[0].sum() / measured.sum() == pytest.approx(0.08, abs=0.02)


@pytest.mark.parametrize("best", [0.1, 0.01])
def test_the_second_fall_ends_near_the_threshold_that_predicted_best(best):
    falls, x = Falls(Schedule(100, 0.5, 1.0, 2e-3), 100), torch.zeros(1, 1)
    search, trained, used = falls.start(x), torch.zeros(1, 1, dtype=torch.bool), []
    while search.left != 0:
        used.append(threshold := falls.threshold(search, len(used)))
        residual = 1 + (threshold / best).log().square()
        search = falls.judged(search, len(used) - 1, threshold, residual, trained, x - 1)
    assert len(used) <= 100 and best / 1.5 < search.x < best
    assert float(used[-1]) == pytest.approx(1.5 * float(search.x))


def test_a_useless_denoiser_gives_way_to_wavelets():
    A = Pixels(np.random.default_rng(0).random(IMAGE.shape) < 0.7)
    flattens = Denoiser(lambda x, sigma: x.mean().expand_as(x), IMAGE.shape)
    quick, found = (hb.reconstruct(A, IMAGE, each).x for each in (Wavelet(IMAGE.shape), flattens))
    assert snr(found, IMAGE) > snr(quick, IMAGE) - 0.5


def test_a_divergence_names_causes_that_this_call_has():
    amplifies = Denoiser(lambda x, sigma: 3 * x, IMAGE.shape)
    with pytest.warns(hb.NumericalWarning, match="denoiser") as told:
        hb.reconstruct(Pixels(np.tri(32)), IMAGE, amplifies)
    assert "alpha" not in str(told[0].message)


def test_maps_that_do_not_fit_are_named_and_not_trusted():
    mask = np.tile(centred_mask((32,), 0.4, np.random.default_rng(0)), (32, 1))
    maps, whole = coil_maps(32, 6), KSpace(np.ones_like(mask))
    folded = maps * IMAGE + 0.5 * np.roll(maps * IMAGE, 16, 2)
    y, A = whole(folded.reshape(6, -1)).view(6, 32, 32), Coils(maps, KSpace(mask))
    truth = (folded * maps.conj()).sum(0)
    with pytest.warns(UserWarning, match="coil maps leave"):
        found = hb.reconstruct(A, y, Wavelet(mask.shape)).x
    hidden = FunctionPair(A, A.adjoint, A.shape, torch.complex64)
    trusting = hb.reconstruct(hidden, y[:, mask].flatten(), Wavelet(mask.shape)).x
    assert snr(found, truth) > snr(trusting, truth) + 3


@pytest.mark.parametrize("axis", [0, 2])
def test_the_colours_of_a_pixel_share_its_place(axis):
    mask = np.random.default_rng(0).random(np.insert([6, 7], axis, 3)) < 0.6
    rows, columns = np.delete(mask.nonzero(), axis, 0)
    np.testing.assert_array_equal(Pixels(mask)._shared_places(), 7 * rows + columns)
