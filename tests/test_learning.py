import numpy as np
import pytest
import torch
from sklearn.utils.estimator_checks import check_estimator
from torch.utils.data import DataLoader, TensorDataset

import torchsparse_hb as hb
from tests.helpers import array, draw, on
from torchsparse_hb.sklearn import DictionaryLearner


def planted(m=20, n=30, k=3, count=1500, nonnegative=False, is_complex=False):
    """At 20 dB."""
    D, x, _ = draw(m, n, k, (count,), is_complex=is_complex)
    D, x = (np.maximum(D - 0.1, 0) + 1e-3, abs(x)) if nonnegative else (D, x)
    D = D / np.linalg.norm(D, axis=0)
    Y = x @ D.T
    Y = Y + 0.1 * Y.std() * np.random.default_rng(1).standard_normal(Y.shape)
    return D, np.maximum(Y, 0) if nonnegative else Y


def learn(Y, atoms=30, k=3, **options):
    return hb.learn_dictionary(Y, atoms, k, **{"passes": 30, "progress": False} | options)


def share_found(D, learned):
    return np.mean(abs(D.conj().T @ array(learned.dictionary)).max(1) > 0.99)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_planted_dictionary_is_found(is_complex, device):
    D, Y = planted(is_complex=is_complex)
    learned = learn(*on(device, Y))
    assert share_found(D, learned) >= 0.95 and learned.dictionary.device == device
    np.testing.assert_allclose(np.linalg.norm(array(learned.dictionary), axis=0), 1)
    left = hb.omp(array(learned.dictionary), Y, 3).residual_norm.norm() / np.linalg.norm(Y)
    assert len(learned.history) == 30 and learned.history[-1] == pytest.approx(
        float(left), rel=0.05
    )


def test_an_update_equals_its_definition():
    start, Y = draw(20, 30, 1, seed=5)[0], planted(count=40)[1]
    unit = start / np.linalg.norm(start, axis=0)
    x = array(hb.omp(unit, Y, 3).x)
    residual = Y - x @ unit.T
    errors = (residual**2).sum(1, keepdims=True)
    influence = (errors + 0.1 * errors.mean()) ** -0.25
    expected = unit + residual.T @ (influence * x) / np.maximum((influence * x**2).sum(0), 1e-300)
    found = learn(Y, dictionary=start, passes=1).dictionary
    np.testing.assert_allclose(found, expected / np.linalg.norm(expected, axis=0), atol=1e-12)


@pytest.mark.parametrize("algorithm", ["sp", "hbhtp", lambda A, y, k: hb.omp(A, y, k).x.numpy()])
def test_any_solver_can_compute_the_codes(algorithm):
    D, Y = planted()
    assert share_found(D, learn(Y, algorithm=algorithm)) >= 0.9


def test_dead_and_duplicate_atoms_are_replaced():
    D, Y = planted()
    D, Y = np.r_[D, np.zeros((1, 30))], np.c_[Y, np.zeros(len(Y))]
    start = D.copy()
    start[:, :4], start[:, 4:8] = -D[:, [9]], np.eye(21)[:, [20]]
    assert share_found(D, learn(Y, dictionary=start)) >= 0.95


def test_masked_entries_are_never_read(tensor_device):
    D, Y = planted(count=3000)
    gaps = np.random.default_rng(2).random(Y.shape) < 0.2
    masked = np.ma.masked_array(np.where(gaps, np.nan, Y), gaps)
    learned = learn(masked, passes=15, device=tensor_device)
    assert share_found(D, learned) >= 0.9
    weighted = learn(np.where(gaps, 1e9, Y), weights=~gaps, passes=15, device=tensor_device)
    torch.testing.assert_close(weighted.dictionary, learned.dictionary)


def test_nonnegative_signals_get_nonnegative_atoms():
    D, Y = planted(nonnegative=True)
    learned = learn(Y, nonnegative=True)
    assert share_found(D, learned) >= 0.9 and learned.dictionary.min() >= 0
    assert learn(-Y, nonnegative=True, passes=3).history[-1] < 0.5


@pytest.mark.parametrize("form", ["list", "loader", "iterator"])
def test_batches_come_from_any_iterable(form):
    D, Y = planted()
    parts = torch.tensor(Y).split(150)
    given = {
        "list": [Y[:0], *parts],
        "loader": DataLoader(TensorDataset(torch.tensor(Y), torch.zeros(1500)), 150),
        "iterator": (part for _ in range(30) for part in parts),
    }
    learned = learn(given[form], passes=None if form == "iterator" else 30)
    assert share_found(D, learned) >= 0.9 and len(learned.history) == (
        1 if form == "iterator" else 30
    )


def test_a_stream_may_reuse_its_buffer():
    parts, buffer = torch.tensor(planted(count=60)[1]).split(2), torch.empty(2, 20).double()
    first, second = (
        learn(each, passes=1) for each in (map(torch.clone, parts), map(buffer.copy_, parts))
    )
    assert torch.equal(first.dictionary, second.dictionary)


def test_the_result_depends_on_the_seed_but_not_the_scale_and_inputs_are_unchanged():
    Y = torch.tensor(planted()[1], dtype=torch.float32, requires_grad=True)
    start, state = torch.nn.Parameter(torch.eye(20, 30) + 1), torch.get_rng_state()
    first, second, other = (
        learn(Y * size, passes=2, seed=s).dictionary for size, s in ((1, 0), (2.0**70, 0), (1, 1))
    )
    assert torch.equal(first, second) and not torch.equal(first, other)
    assert not learn(Y, dictionary=start, passes=1).dictionary.requires_grad
    assert torch.equal(start, torch.eye(20, 30) + 1) and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": np.ones(5)}, "a signal in each row"),
        ({"Y": np.zeros((5, 4))}, "no signal"),
        ({"Y": np.full((5, 4), np.nan)}, "mask such entries"),
        ({"Y": [np.ones((50, 4)), np.ones((5, 3))]}, "unlike the first"),
        ({"Y": iter([np.ones((5, 4))])}, "only one pass"),
        ({"Y": [np.ones((5, 4))], "weights": np.ones(4)}, "masked arrays"),
        ({"Y": [np.ones((5, 4))], "batch_size": 2}, "as they come"),
        ({"joint": True}, "coded separately"),
        ({"atoms": None}, "atoms must be"),
        ({"k": 31}, "k must be"),
        ({"dictionary": np.ones((4, 7))}, r"\(m, 30\)"),
        ({"dictionary": np.ones((3, 30))}, "needs 4 rows"),
        ({"algorithm": "opm"}, "choose from"),
    ],
)
def test_bad_arguments_raise_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        learn(**{"Y": np.ones((5, 4))} | change)


def test_the_transformer_passes_scikit_learns_checks():
    results = check_estimator(DictionaryLearner(4, max_iter=2), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_the_transformer_fills_in_missing_entries():
    _, Y = planted()
    model = DictionaryLearner(30, 3, max_iter=30, random_state=0).fit(Y)
    incomplete = Y[:200].copy()
    incomplete[:, 0] = np.nan
    filled = model.inverse_transform(model.transform(incomplete))
    assert np.median(abs(filled - Y[:200])[:, 0]) < 0.2 * Y[:, 0].std()


def test_atoms_are_drawn_as_pictures_or_curves():
    image = hb.plots.atoms(-torch.eye(4)).axes[0].images[0].get_array()
    assert np.argwhere(image == 0).tolist() == [[0, 0], [0, 4], [4, 0], [4, 4]]
    assert len(hb.plots.atoms(np.ones((5, 70))).axes[0].lines) == 64
    assert hb.plots.atoms(np.ones((12, 1)), (2, 2, 3)).axes[0].images[0].get_array().shape == (
        2,
        2,
        3,
    )
    with pytest.raises(ValueError, match="m = 5"):
        hb.plots.atoms(np.ones((5, 3)), (2, 2))
