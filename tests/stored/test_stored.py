"""What each release saved still works. `write.py` made the files, so never regenerate them."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsparse_hb as hb

pytestmark = [
    pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 pickled their arrays"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),  # of another scikit-learn
]


@pytest.fixture(scope="module", params=["a96e627", "66076b9", "69a9955", "97cd7f4"])
def saved(request):
    return torch.load(Path(__file__).with_name(f"{request.param}.pt"), weights_only=False)


def test_modules_give_the_same_answers_and_can_be_used_as_new_ones(saved):
    assert len(saved["modules"]) > 15
    for name, entry in saved["modules"].items():
        module = copy.deepcopy(entry["module"])
        module.load_state_dict(entry["state"])
        torch.testing.assert_close(module(entry["y"]), entry["x"], atol=1e-4, rtol=0, msg=name)
        assert "k=2" in repr(module.cpu())
        module.k = 1
        assert module(entry["y"]).count_nonzero(1).max() <= (2 if "groups" in name else 1), name


def test_a_state_dict_loads_into_a_new_module(saved):
    for title in set(saved["modules"]) & set(hb.nn.__all__):
        entry = saved["modules"][title]
        module = getattr(hb.nn, title)(torch.ones_like(saved["A"]), 1)
        module.load_state_dict(entry["state"])
        torch.testing.assert_close(module(entry["y"]), entry["x"], atol=1e-4, rtol=0, msg=title)


def test_results_keep_every_field(saved):
    for entry in saved["results"].values():
        result = entry["result"]
        assert torch.equal(result.x, entry["x"]) and result.converged.all()
        assert result.indices.tolist() == result.selected == [[1, 7], [3, 12]]
        assert torch.equal(result.values, result.x.gather(1, result.indices))
        assert "2 converged" in repr(result).lower()
        if entry["path"] is not None:
            torch.testing.assert_close(result.path.x(1), entry["path"])
    if "learned" in saved:
        assert saved["learned"].dictionary.shape == (12, 4)


def test_estimators_predict_and_can_be_fitted_again(saved):
    from sklearn.base import clone

    X, y = saved["A"].double().numpy(), saved["Y"][0].double().numpy()
    for entry in saved["estimators"].values():
        estimator, use = copy.deepcopy(entry["estimator"]), entry["use"]
        np.testing.assert_allclose(getattr(estimator, use)(X), entry["output"], atol=1e-9)
        assert type(estimator).__name__ in repr(estimator)
        fresh = clone(estimator).fit(X, y)
        np.testing.assert_allclose(
            getattr(estimator.fit(X, y), use)(X), getattr(fresh, use)(X), atol=1e-9
        )
