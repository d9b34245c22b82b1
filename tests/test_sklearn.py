import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context, datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LassoCV, OrthogonalMatchingPursuit, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchsparse_hb as hb
from benchmarks.dispatch import OperationLog
from tests.helpers import draw
from torchsparse_hb.sklearn import SparseRegressor, SparseRegressorCV, splits
from torchsparse_hb.solvers.registry import SOLVERS


@pytest.mark.parametrize(
    "model", [SparseRegressor(), SparseRegressor(algorithm="omp"), SparseRegressorCV()], ids=repr
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_regressors_pass_scikit_learns_checks(model):
    results = check_estimator(model)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("targets", [(), (1,), (4,)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("stopping", [{"n_nonzero_coefs": 4}, {}, {"tol": 0.5}])
def test_omp_equals_scikit_learns_orthogonal_matching_pursuit(targets, fit_intercept, stopping):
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


def test_an_error_names_the_bad_parameter():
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


def test_the_regressor_works_as_a_pysindy_optimizer():
    pysindy = pytest.importorskip("pysindy")  # Its version 2 needs NumPy 2.
    times = np.linspace(0, 3, 400)
    model = pysindy.SINDy(SparseRegressor(algorithm="stepwise"), pysindy.PolynomialLibrary(3))
    model.fit((2 - 5 * np.exp(-1.5 * times))[:, None], t=times)
    np.testing.assert_allclose(model.coefficients(), [[3, -1.5, 0, 0]], atol=1e-3)
    assert model.complexity == 2 and len(model.equations()) == 1
    assert model.simulate([-3.0], times)[-1] == pytest.approx(2 - 5 * np.exp(-4.5), abs=1e-2)


def correlated(m, n, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(m, n)) + rng.normal(size=(m, 1))) * np.geomspace(0.1, 100, n) + 7
    return X, X[:, [1, 4, 5]] @ ([1, -1, 0.6] / X.std(0)[[1, 4, 5]]) + noise * rng.normal(size=m)


def forward_selection(X, y, weights, ridge, most):
    """Yield each size's predictor, by trying every column with scikit-learn's ridge regression."""
    centred = X - np.average(X, 0, weights)
    norms, chosen = np.sqrt(weights @ centred**2), []

    def fitted(columns):
        model = Ridge(ridge).fit(X[:, columns] / norms[columns], y, weights)

        def predict(X):
            return model.predict(X[:, columns] / norms[columns])

        return weights @ (y - predict(X)) ** 2 + ridge * model.coef_ @ model.coef_, predict, columns

    yield lambda X: np.average(y, weights=weights)
    for _ in range(most):
        trials = (fitted([*chosen, j]) for j in range(X.shape[1]) if j not in chosen)
        _, predict, chosen = min(trials, key=lambda trial: trial[0])
        yield predict


@pytest.mark.parametrize(
    ("m", "cv"),
    [
        (20, KFold(3)),
        (300, KFold(3)),
        (300, TimeSeriesSplit(2)),
        (200, ShuffleSplit(2, random_state=0)),
    ],
)
def test_the_errors_along_the_path_are_those_of_a_plain_loop(m, cv):
    (X, y), ridges = correlated(m, 7), [0, 0.3]
    weights = np.random.default_rng(0).choice([0, 0.5, 1, 3], m)
    model = SparseRegressorCV(cv=cv, ridges=ridges, max_size=4).fit(X, y, weights)
    assert model.mse_path_.shape == (2, 5, cv.get_n_splits())
    for fold, (train, test) in enumerate(cv.split(X)):
        for ridge, found in zip(ridges, model.mse_path_[:, :, fold], strict=True):
            path = forward_selection(X[train], y[train], weights[train], ridge, 4)
            errors = [np.average((y[test] - p(X[test])) ** 2, weights=weights[test]) for p in path]
            np.testing.assert_allclose(found, errors, rtol=1e-7)
    ridge, size = np.unravel_index(model.mse_path_.mean(2).argmin(), (2, 5))
    assert (model.ridge_, model.n_nonzero_coefs_) == (ridges[ridge], size)
    *_, predict = forward_selection(X, y, weights, model.ridge_, model.n_nonzero_coefs_)
    np.testing.assert_allclose(model.predict(X), predict(X), rtol=1e-7)


def test_cross_validation_beats_the_lasso_on_a_sparse_model():
    ours = theirs = 0
    for seed in range(4):
        X, y = correlated(1080, 150, seed)
        lasso = make_pipeline(StandardScaler(), LassoCV(max_iter=10_000)).fit(X[:80], y[:80])
        model = SparseRegressorCV().fit(X[:80], y[:80])
        assert {1, 4, 5} <= set(model.selected_features_) and model.n_nonzero_coefs_ < 8
        ours += np.mean((model.predict(X[80:]) - y[80:]) ** 2)
        theirs += np.mean((lasso.predict(X[80:]) - y[80:]) ** 2)
    assert ours < 0.9 * theirs


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("shape", [(40, 100), (2000, 10)])
def test_noiseless_data_select_the_true_features_in_any_units(dtype, shape):
    X, y = correlated(*shape, noise=0)
    X = np.c_[X, X[:, 1] * 3, np.full(len(X), 0.1)] * 1e15
    model = SparseRegressorCV().fit(X.astype(dtype), np.c_[y, 2 * X[:, 0], 0 * y].astype(dtype))
    assert model.n_nonzero_coefs_.tolist() == [3, 1, 0] and model.coef_.dtype == dtype
    np.testing.assert_allclose(model.predict(X)[:, 0], y, rtol=1e-4, atol=1e-4)


def test_cv_accepts_the_same_forms_as_in_scikit_learn():
    X, y = correlated(50, 8)
    default, groups = SparseRegressorCV().fit(X, y), np.arange(50) // 10
    for cv in (5, KFold(5), list(KFold(5).split(X)), KFold(5).split(X)):
        np.testing.assert_array_equal(
            SparseRegressorCV(cv=cv).fit(X, y).mse_path_, default.mse_path_
        )
    grouped = SparseRegressorCV(cv=GroupKFold(5)).fit(X, y, groups=groups)
    np.testing.assert_allclose(np.sort(grouped.mse_path_), np.sort(default.mse_path_))
    for options, message in (
        ({"ridges": [-1]}, "ridges"),
        ({"cv": []}, "no folds"),
        ({"max_size": 0}, "max_size"),
    ):
        with pytest.raises(ValueError, match=message):
            SparseRegressorCV(**options).fit(X, y)


@pytest.mark.parametrize(
    "model", [SparseRegressorCV(), SparseRegressor(algorithm="stepwise", ridge=1e-3)], ids=repr
)
def test_feature_names_are_returned_and_select_from_model_keeps_every_chosen_feature(model):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=["age", "dose", "mass"])
    X = pd.get_dummies(X.assign(site=list("abcd") * 50))
    y = 10 * X["dose"] + X["site_c"] + 0.05 * rng.normal(size=200)
    selector = SelectFromModel(model.set_params(include=["age"])).fit(X, y)
    assert selector.get_feature_names_out().tolist() == ["age", "dose", "site_c"]
    fitted = pickle.loads(pickle.dumps(selector.estimator_))
    assert fitted.selected_features_.tolist() == ["age", "dose", "site_c"]
    assert fitted.feature_names_in_.tolist() == X.columns.tolist()


@pytest.mark.parametrize(
    "model", [SparseRegressorCV(), SparseRegressor(algorithm="stepwise")], ids=repr
)
@pytest.mark.parametrize("kind", ["bagging", "library_ensemble"])
def test_the_regressors_work_in_a_pysindy_ensemble(model, kind):
    pysindy = pytest.importorskip("pysindy")  # Its version 2 needs NumPy 2.
    np.random.seed(0)
    z = np.random.normal(size=(200, 2))
    rates = np.c_[1 + z[:, 1], -z[:, 0] * z[:, 1]] + 0.01 * np.random.normal(size=(200, 2))
    ensemble = pysindy.EnsembleOptimizer(model, n_models=7, **{kind: True})
    found = pysindy.SINDy(ensemble).fit(z, t=1.0, x_dot=rates).coefficients()
    np.testing.assert_allclose(found, [[1, 0, 1, 0, 0, 0], [0, 0, 0, 0, -1, 0]], atol=0.01)


TABLE = np.random.default_rng(1).normal(size=(60, 8))
TARGET = 3 * TABLE[:, 1] - TABLE[:, 4] + 0.1 * np.random.default_rng(2).normal(size=60)
each_estimator = pytest.mark.parametrize(
    "make", [lambda: SparseRegressor(3), SparseRegressorCV], ids=["plain", "cv"]
)


@each_estimator
@pytest.mark.parametrize("parts", [5, 200])
@pytest.mark.parametrize("summed_in", [np.float32, np.float64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_feature_that_is_constant_but_for_rounding_gets_no_coefficient(
    make, parts, summed_in, dtype
):
    shares = np.random.default_rng(4).dirichlet(np.ones(parts), 60).astype(summed_in)
    total = 100 * shares.cumsum(1)[:, -1]
    model = make().set_params(include=[0]).fit(np.c_[total, TABLE].astype(dtype), TARGET)
    assert np.ptp(total) > 0 and model.coef_[0] == 0 and abs(model.intercept_) < 0.1


@each_estimator
@pytest.mark.parametrize(
    ("offset", "dtype"), [(1e5, np.float32), (1e12, float), (16e6, int), (1e15, int)]
)
def test_a_feature_with_a_large_offset_is_not_treated_as_constant(make, offset, dtype):
    X = (TABLE + offset * np.eye(8)[1]).astype(dtype)
    assert make().fit(X, 3 * (X[:, 1] - offset) - X[:, 4]).coef_[1] == pytest.approx(3, abs=1e-3)


@each_estimator
@pytest.mark.parametrize("hidden", [-9999, np.nan])
def test_a_masked_target_is_a_weight_of_zero(make, hidden):
    is_known = np.arange(60) % 7 > 0
    y = np.ma.array(np.where(is_known, TARGET, hidden), mask=~is_known)
    found, expected = make().fit(TABLE, y), make().fit(TABLE, TARGET, is_known)
    np.testing.assert_allclose(found.coef_, expected.coef_)
    assert found.score(TABLE, y) == pytest.approx(found.score(TABLE[is_known], TARGET[is_known]))
    np.testing.assert_allclose(make().fit(TABLE, np.ma.column_stack([y, y])).coef_[1], found.coef_)


@each_estimator
def test_masks_that_cannot_be_sample_weights_are_refused(make):
    with pytest.raises(ValueError, match="X has masked entries"):
        make().fit(np.ma.masked_greater(TABLE, 2), TARGET)
    with pytest.raises(ValueError, match="masked in different samples"):
        make().fit(TABLE, np.ma.masked_greater(TABLE[:, :2], 1))
    with pytest.raises(ValueError, match="masked in every sample"):
        make().fit(TABLE, np.ma.masked_all(60))


@each_estimator
@pytest.mark.filterwarnings("error:invalid value")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("unit", "offset"), [(1, 1e9), (1e300, 0), (1e-300, 0), (1e45, 1e50)])
def test_the_units_and_offset_of_the_target_do_not_matter(make, dtype, unit, offset):
    X = TABLE.astype(dtype)
    found, expected = make().fit(X, unit * TARGET + offset), make().fit(X, TARGET)
    np.testing.assert_allclose(found.coef_ / unit, expected.coef_, atol=1e-4)
    np.testing.assert_allclose((found.predict(X) - offset) / unit, expected.predict(X), atol=1e-3)


@each_estimator
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_values_in_a_sample_of_zero_weight_do_not_matter(make, fit_intercept):
    X, y, weights = TABLE.copy(), TARGET.copy(), np.arange(60) > 1
    X[0], y[1] = -1e300, 1e308
    models = (make().set_params(fit_intercept=fit_intercept) for _ in range(2))
    found, expected = (
        m.fit(*d, weights) for m, d in zip(models, [(X, y), (TABLE, TARGET)], strict=True)
    )
    np.testing.assert_array_equal(found.coef_, expected.coef_)
    assert found.score(X, y, weights) > 0.99


@each_estimator
@pytest.mark.parametrize("weight", [1e-50, 1e39])
def test_weights_may_lie_outside_the_range_of_single_precision(make, weight):
    X = TABLE.astype(np.float32)
    found = make().fit(X, TARGET.astype(np.float32), np.full(60, weight))
    np.testing.assert_allclose(found.coef_, make().fit(X, TARGET).coef_, atol=1e-4)


def test_the_final_fit_uses_the_chosen_ridge():
    model = SparseRegressorCV(ridges=[0.5]).fit(TABLE, TARGET)
    X = (TABLE - TABLE.mean(0))[:, model.coef_ != 0]
    gram = X.T @ X + 0.5 * np.diag((X**2).sum(0))
    np.testing.assert_allclose(model.coef_[model.coef_ != 0], np.linalg.solve(gram, X.T @ TARGET))


def test_tol_is_passed_to_recover_as_a_noise_level():
    with mock.patch("torchsparse_hb.sklearn.regressor.solver_named") as named:
        named.return_value = solver = mock.Mock(wraps=hb.recover, __name__="recover")
        SparseRegressor(algorithm="recover", tol=60 * 0.25**2).fit(TABLE, TARGET)
    assert solver.call_args.kwargs["noise_level"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    "cv", [LeaveOneOut(), RepeatedKFold(n_splits=4, n_repeats=5, random_state=0)]
)
def test_folds_in_chunks_give_the_same_errors_as_all_at_once(cv, monkeypatch):
    weights = np.arange(60) % 4
    monkeypatch.setattr(splits, "_FIRST_PATH_LENGTH", 2)
    monkeypatch.setattr(splits, "_MAX_FOLDS_PER_CHUNK", 7)
    monkeypatch.setattr(splits, "_CHUNK_ELEMENTS", 5000)
    found = SparseRegressorCV(cv=cv).fit(TABLE, TARGET, weights)
    monkeypatch.setattr(splits, "_MAX_FOLDS_AT_ONCE", 100)
    expected = SparseRegressorCV(cv=cv).fit(TABLE, TARGET, weights)
    np.testing.assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-7)
    np.testing.assert_allclose(found.coef_, expected.coef_)


def test_leaving_one_out_takes_little_memory():
    X = np.random.default_rng(0).normal(size=(600, 12))
    with OperationLog() as log:
        model = SparseRegressorCV(cv=LeaveOneOut()).fit(X, X[:, :3].sum(1) + X[::-1, 0])
    assert model.mse_path_.shape == (14, 13, 600) and log.peak_bytes < 64 * 2**20


@pytest.mark.parametrize("algorithm", SOLVERS)
@pytest.mark.many
def test_tol_overrides_the_size_and_gives_each_target_as_few_features_as_scikit_learn(algorithm):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 40))
    y = X[:, :7] @ np.triu(np.ones((7, 7)))[:, [0, 2, 6]] + 0.1 * rng.normal(size=(100, 3))
    ours = SparseRegressor(4, tol=1.5, algorithm=algorithm).fit(X, y)
    theirs = OrthogonalMatchingPursuit(n_nonzero_coefs=4, tol=1.5).fit(X, y)
    np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)
    assert ours.n_nonzero_coefs_ is None and (((ours.predict(X) - y) ** 2).sum(0) <= 1.5).all()


@pytest.mark.parametrize(
    ("options", "features"),
    [
        ({}, [1, 4]),
        ({"tol": 1e4}, []),
        ({"include": [0, 7]}, [0, 1, 4, 7]),
        ({"groups": list("aabbccdd"), "include": [6, 7]}, [0, 1, 4, 5, 6, 7]),
        ({"joint": True}, [1, 4]),
        ({"ridge": 1e-4}, [1, 4]),
    ],
)
def test_tol_combines_with_the_other_parameters(options, features):
    model = SparseRegressor(**{"tol": 2} | options).fit(TABLE, np.c_[TARGET, -TARGET])
    assert model.selected_features_.tolist() == features


def test_a_tol_out_of_reach_gives_the_closest_fit():
    with pytest.warns(ConvergenceWarning):
        model = SparseRegressor(tol=1e-3).fit(TABLE, TARGET)
    np.testing.assert_allclose(model.coef_, Ridge(0).fit(TABLE, TARGET).coef_)


@each_estimator
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e-12, 1])
def test_a_feature_that_is_zero_but_for_rounding_gets_no_coefficient(
    make, fit_intercept, dtype, unit
):
    a, b = (100 * unit * np.random.default_rng(3).random((2, 60))).astype(dtype)
    X = np.c_[(a + b) - a - b, unit * TABLE].astype(dtype)
    model = make().set_params(include=[0], fit_intercept=fit_intercept).fit(X, TARGET)
    assert X[:, 0].any() and model.coef_[0] == 0 and model.score(X, TARGET) > 0.99


@each_estimator
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_units_and_few_digits_are_not_taken_for_rounding(make, dtype):
    X = np.c_[1e-15 * TABLE[:, 0], 1e-15 * (TABLE[:, 1] > 0), (TABLE[:, 2] > 0) / 4, 1e9 * TABLE]
    coef = [1e15, 2e15, 12]
    found = make().fit(X.astype(dtype), X[:, :3] @ coef).coef_
    np.testing.assert_allclose(found[:3], coef, rtol=1e-4)


def test_metadata_is_routed_to_the_splitter():
    groups = np.arange(60) % 6
    expected = SparseRegressorCV(cv=GroupKFold(3)).fit(TABLE, TARGET, groups=groups).mse_path_
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        SparseRegressorCV().fit(TABLE, TARGET, sites=groups)
    with config_context(enable_metadata_routing=True):
        aliased = GroupKFold(3).set_split_request(groups="sites")
        for model, params in (
            (SparseRegressorCV(cv=GroupKFold(3)), {"groups": groups}),
            (SparseRegressorCV(cv=GroupKFold(3)).set_fit_request(groups=True), {"groups": groups}),
            (SparseRegressorCV(cv=aliased), {"sites": groups}),
        ):
            model.set_fit_request(sample_weight=True)
            make_pipeline(model).fit(TABLE, TARGET, sample_weight=np.ones(60), **params)
            np.testing.assert_array_equal(model.mse_path_, expected)
        # Here the groups are only for the outer splitter.
        found = cross_validate(
            SparseRegressorCV(), TABLE, TARGET, cv=GroupKFold(2), params={"groups": groups}
        )
        assert found["test_score"].min() > 0.99


def test_an_indicator_in_small_units_is_not_taken_for_rounding():
    rng = np.random.default_rng(0)
    X = np.c_[1000 * rng.normal(size=100), rng.integers(0, 2, 100) / 128]
    np.testing.assert_allclose(SparseRegressor(2).fit(X, X @ [1e-3, 640]).coef_, [1e-3, 640])
