import numpy as np
import pytest
import scipy.sparse
import torch

import torchsparse_hb as hb
from torchsparse_hb import studies
from torchsparse_hb.studies.design.ensembles import MATRIX_ENSEMBLES, NONZERO_ENSEMBLES
from torchsparse_hb.studies.design.problems import Design

pytestmark = pytest.mark.usefixtures("no_figures")
ONCE = {"noise": [0], "scalings": ["normalized"], "timed_up_to": 0, "trials": 2, "progress": False}
FIXED = np.random.default_rng(0).standard_normal((20, 30))


def drawn(ensemble, m=60, n=200):
    return Design(n, 1, ensemble=ensemble).probe(m, 1).matrix(m, 0, 0)


def problems_seen(study=studies.success_rate, **settings):
    met = []
    study(algorithms={"spy": lambda A, y, k: met.append((A, y)) or A[0] * 0}, **settings)
    return met


@pytest.mark.parametrize("name", MATRIX_ENSEMBLES)
def test_entries_have_mean_square_one(name):
    assert np.mean(abs(drawn(name, 300, 900)) ** 2) == pytest.approx(1, abs=0.12)
    assert drawn(name, 1, 2).shape == (1, 2)


def test_each_ensemble_has_its_structure():
    spectrum = np.sort(abs(np.fft.ifft(drawn("fourier"))))
    np.testing.assert_allclose(spectrum, np.tile(np.eye(200)[-1], (60, 1)), atol=1e-6)
    first, *others = drawn("circulant")
    shifts = {tuple(np.roll(first, shift)) for shift in range(1, 200)}
    assert len(shifts & set(map(tuple, others))) == 59
    assert set(np.count_nonzero(drawn("sparse"), axis=0)) == {8}
    correlations = np.corrcoef(drawn("correlated", 4000, 4000)[:, :4].T)[0]
    np.testing.assert_allclose(correlations, 0.8 ** np.arange(4), atol=0.04)
    x, _ = Design(40, 1, nonzeros="decaying").signal(30, 4, 0)
    np.testing.assert_allclose(np.sort(abs(x))[-5:], [0, 1 / 4, 1 / 3, 1 / 2, 1])


@pytest.mark.parametrize(
    "change",
    [{"ensemble": name} for name in MATRIX_ENSEMBLES]
    + [{"nonzeros": name} for name in NONZERO_ENSEMBLES]
    + [{"ensemble": "fourier", "nonnegative": True}, {"ensemble": "complex", "joint": 2}]
    + [{"nonzeros": "complex", "group_size": 2}],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_easy_problems_of_every_kind_are_recovered(change, tensor_device):
    settings = ONCE | {"timed_up_to": 2, "device": tensor_device, "noise": [1e-5]} | change
    study = studies.success_rate(m=56, n=64, ks=[2], algorithms=["sp", "cosamp"], **settings)
    assert set(study.trials.column("success")) == {1}


@pytest.mark.parametrize(
    "form", [np.asarray, torch.tensor, scipy.sparse.csr_array, hb.operators.Dense]
)
def test_a_fixed_matrix_sets_the_size_and_is_scaled_as_a_whole(form):
    (A, _), _ = problems_seen(ensemble=form(1e6 * FIXED), ks=[2], dtype="float64", **ONCE)
    np.testing.assert_allclose(A, FIXED / np.linalg.norm(FIXED) * 30**0.5, rtol=1e-7)


def test_a_smaller_m_takes_random_rows(tmp_path):
    np.savetxt(tmp_path / "A.csv", FIXED, delimiter=",")
    chosen = []
    for A, _ in problems_seen(ensemble=tmp_path / "A.csv", m=8, ks=[2], **ONCE):
        cosines = np.corrcoef(A, FIXED)[:8, 8:]
        np.testing.assert_allclose(cosines.max(1), 1)
        chosen.append(set(cosines.argmax(1)))
    assert len(chosen[0]) == 8 and chosen[0] != chosen[1]
    curves = studies.phase_transition(ensemble=FIXED, algorithms=["omp"], trials=1, progress=False)
    assert max(curves.curves.column("m")) == 20


def test_functions_draw_the_matrix_and_the_nonzeros():
    own = {"ensemble": lambda rng, m, n: torch.eye(m, n), "nonzeros": lambda rng, k: [3j] * k}
    (A, y), _ = problems_seen(m=8, n=8, ks=[2], **own, **ONCE)
    np.testing.assert_allclose(A, np.eye(8), atol=1e-6)
    np.testing.assert_allclose(np.sort(y.imag), [0] * 6 + [3, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ensemble": FIXED, "n": 31}, "has 30 columns"),
        ({"ensemble": FIXED, "m": 21}, "rows of the ensemble, 20"),
        ({"ensemble": FIXED * np.nan}, "finite"),
        ({"ensemble": FIXED[0]}, "one m x n matrix"),
        ({"ensemble": "absent.npy"}, "no such file"),
        ({"ensemble": lambda rng, m, n: np.ones((n, m))}, r"expected \(20, 30\)"),
        ({"ensemble": lambda rng, m, n: np.random.randn(m, n)}, "from the rng"),
        ({"nonzeros": lambda rng, k: np.zeros(k)}, "not all zeros"),
        ({"nonzeros": lambda rng, k: np.full(k, 1e30)}, "nearer to 1"),
        ({"nonzeros": [1, 2]}, "function of"),
    ],
)
def test_a_wrong_ensemble_is_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        studies.success_rate(**{"m": 20, "n": 30} | ONCE | change, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", ["matrix", "ensemble", "nonzeros"])
def test_another_ensemble_does_not_resume_a_store(kind, tmp_path):
    def run(power):
        own = {
            "matrix": {"ensemble": FIXED**power},
            "ensemble": {"ensemble": lambda rng, m, n: rng.random((m, n)) ** power},
            "nonzeros": {"nonzeros": lambda rng, k: rng.random(k) ** power},
        }
        settings = {"m": 20, "n": 30, "ks": [2], "algorithms": ["omp"], "out": tmp_path}
        return studies.success_rate(**settings, **own[kind], **ONCE).trials

    assert run(1) == run(1)
    with pytest.raises(studies.StoreError, match=r"ensemble|nonzeros"):
        run(3)
