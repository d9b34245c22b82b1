import numpy as np
import pytest
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import OrthogonalMatchingPursuit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.helpers import draw
from torchsparse_hb.sklearn import SparseRegressor


@pytest.mark.parametrize("algorithm", ["hbhtp", "omp"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator(algorithm):
    results = check_estimator(SparseRegressor(algorithm=algorithm))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("targets", [(), (1,), (4,)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("stopping", [{"n_nonzero_coefs": 4}, {}, {"tol": 0.5}])
def test_it_stands_in_for_orthogonal_matching_pursuit(targets, fit_intercept, stopping):
    X, _, y = draw(50, 60, 4, batch=targets, noise=0.05)
    X -= X.mean(0)
    X /= np.linalg.norm(X, axis=0)
    X, y = X + 2 * fit_intercept, y.T - y.T.mean(0) + 3 * fit_intercept
    ours = SparseRegressor(algorithm="omp", fit_intercept=fit_intercept, **stopping).fit(X, y)
    theirs = OrthogonalMatchingPursuit(fit_intercept=fit_intercept, **stopping).fit(X, y)
    assert ours.coef_.shape == theirs.coef_.shape
    assert ours.n_nonzero_coefs_ == theirs.n_nonzero_coefs_
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-9)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-9)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-9)


def test_grid_search_in_a_pipeline_finds_the_sparsity():
    X, _, y = draw(100, 60, 4, noise=0.005)
    grid = {
        "sparseregressor__n_nonzero_coefs": [1, 4, 30],
        "sparseregressor__algorithm": ["sp", "htp"],
    }
    search = GridSearchCV(make_pipeline(StandardScaler(), SparseRegressor()), grid, cv=3).fit(X, y)
    assert search.best_params_["sparseregressor__n_nonzero_coefs"] == 4


def test_recover_finds_the_sparsity_itself():
    X, x, y = draw(60, 100, 7)
    np.testing.assert_allclose(
        SparseRegressor(algorithm="recover").fit(X, y + 1).coef_, x, atol=1e-8
    )


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match=r"choose from .*hbhtp"):
        SparseRegressor(algorithm="lasso").fit(np.eye(3), np.ones(3))
    with pytest.raises(ValueError, match="n_nonzero_coefs=4"):
        SparseRegressor(4).fit(np.eye(3), np.ones(3))


@pytest.mark.parametrize("algorithm", ["stepwise", "recover"])
@pytest.mark.parametrize(
    ("load", "least"), [("diabetes", 0.45), ("breast_cancer", 0.7), ("wine", 0.85)]
)
def test_bundled_tables_get_small_useful_models(algorithm, load, least):
    X, y = getattr(datasets, f"load_{load}")(return_X_y=True)
    X = PolynomialFeatures(2).fit_transform(StandardScaler().fit_transform(X))
    model = SparseRegressor(algorithm=algorithm).fit(X, y)
    assert model.score(X, y) > least and np.count_nonzero(model.coef_) <= 15


@pytest.mark.parametrize("algorithm", ["hbhtp", "stepwise", "recover"])
def test_a_tol_that_is_not_reached_warns(algorithm):
    X, y = datasets.load_diabetes(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="tol=0.001 was not reached") as caught:
        SparseRegressor(algorithm=algorithm, tol=1e-3).fit(X, y)
    assert len(caught) == 1


def test_weights_act_as_repeated_rows():
    X, _, y = draw(40, 12, 12, noise=0.1)
    weights = np.arange(40) % 4
    weighted = SparseRegressor(3, algorithm="stepwise").fit(X, y, sample_weight=weights)
    repeated = SparseRegressor(3, algorithm="stepwise").fit(X.repeat(weights, 0), y.repeat(weights))
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X))


def test_it_is_an_optimizer_for_pysindy():
    import pysindy

    times = np.linspace(0, 3, 400)
    model = pysindy.SINDy(SparseRegressor(algorithm="stepwise"), pysindy.PolynomialLibrary(3))
    model.fit((2 - 5 * np.exp(-1.5 * times))[:, None], t=times)
    np.testing.assert_allclose(model.coefficients(), [[3, -1.5, 0, 0]], atol=1e-3)
    assert model.complexity == 2 and len(model.equations()) == 1
    assert model.simulate([-3.0], times)[-1] == pytest.approx(2 - 5 * np.exp(-4.5), abs=1e-2)
