"""These tests check the steps of the iteration one at a time."""

import numpy as np
import pytest
import torch

import torchsparse_hb as hb
from benchmarks.quality.pictures import centred_mask, coil_maps, mri_slice, shrunk, snr
from torchsparse_hb.operators import Coils, FunctionPair, KSpace, Pixels, Wavelet
from torchsparse_hb.priors import Denoiser
from torchsparse_hb.solvers.reconstruct.consistency import Conditioning, chebyshev_pinv, fit_by_cg
from torchsparse_hb.solvers.reconstruct.prior import Schedule
from torchsparse_hb.solvers.reconstruct.threshold import ThresholdSearch, choose_held_out

IMAGE = shrunk(mri_slice(), 32)


class Matrix:
    """A minimal stand-in for a `System`, whose adjoint is off by a factor."""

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
def test_chebyshev_pinv_reduces_every_singular_direction_and_is_stable_under_momentum(
    condition, seed
):
    system = Matrix(5 * np.geomspace(1, 1 / condition, 30), seed)
    alone = Conditioning.estimate(system, system.rows, None)
    conditioning = Conditioning(*(field[:1] for field in alone[:3]), None)
    shares = []
    for effort in torch.tensor([1.0, 3.0]):
        x = chebyshev_pinv(system, system.y, system.rows, conditioning, effort)
        shares.append((system.apply(x) * system.y).sum(1))
    for share in shares:  # This is how much of a singular direction one call fits.
        assert share.min() > 0 and share.max() < 1.8  # 2 (1 + beta) / alpha
    if condition == 1:
        torch.testing.assert_close(shares[0], torch.ones(30, dtype=torch.float64))
    else:
        assert shares[1][-1] > 2 * shares[0][-1]


def test_cg_gives_the_pseudoinverse_if_there_are_few_distinct_singular_values():
    system = Matrix(np.repeat([1, 0.3], 15), 0)
    y = system.y.sum(0, keepdim=True)
    conditioning = Conditioning.estimate(system, system.rows, None)
    x = fit_by_cg(system, 0 * system.A[:1], y, system.rows[:1], conditioning)
    np.testing.assert_allclose(x[0], np.linalg.pinv(system.A.numpy()) @ y[0].numpy(), atol=1e-10)


def test_weak_places_are_held_out_with_all_their_coils():
    rng = np.random.default_rng(0)
    y, measured = rng.normal(size=(4, 5000)), rng.random(5000) < 0.5
    flat = (torch.tensor(t).view(1, -1) for t in (y * measured, np.tile(measured, 4)))
    out = choose_held_out(*flat, 0.1, torch.arange(5000).tile(4)).view(4, -1).numpy()
    sizes = np.linalg.norm(y, axis=0)
    assert (out == out[0]).all() and not out[0, ~measured].any()
    assert sizes[out[0]].max() <= np.quantile(sizes[measured], 0.8)
    assert out[0].sum() / measured.sum() == pytest.approx(0.08, abs=0.02)


@pytest.mark.parametrize("best", [0.1, 0.01])
def test_the_final_pass_ends_near_the_threshold_that_predicted_best(best):
    search, x = ThresholdSearch(Schedule(100, 0.5, 1.0, 2e-3), 100), torch.zeros(1, 1)
    state, training, used = search.start(x), torch.zeros(1, 1, dtype=torch.bool), []
    while state.remaining != 0:
        used.append(threshold := search.threshold(state, len(used)))
        residual = 1 + (threshold / best).log().square()
        state = search.update(state, len(used) - 1, threshold, residual, training, x - 1)
    assert len(used) <= 100 and best / 1.5 < state.best_x < best
    assert float(used[-1]) == pytest.approx(1.5 * float(state.best_x))


def test_a_useless_denoiser_gives_way_to_wavelets():
    A = Pixels(np.random.default_rng(0).random(IMAGE.shape) < 0.7)
    flattens = Denoiser(lambda x, sigma: x.mean().expand_as(x), IMAGE.shape)
    by_wavelets, found = (
        hb.reconstruct(A, IMAGE, prior).x for prior in (Wavelet(IMAGE.shape), flattens)
    )
    assert snr(found, IMAGE) > snr(by_wavelets, IMAGE) - 0.5


def test_the_divergence_warning_mentions_the_denoiser_and_not_alpha():
    amplifies = Denoiser(lambda x, sigma: 3 * x, IMAGE.shape)
    with pytest.warns(hb.NumericalWarning, match="denoiser") as caught:
        hb.reconstruct(Pixels(np.tri(32)), IMAGE, amplifies)
    assert "alpha" not in str(caught[0].message)


def test_coil_maps_that_do_not_fit_give_a_warning_and_a_cautious_image():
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
    np.testing.assert_array_equal(Pixels(mask)._measurement_locations(), 7 * rows + columns)
