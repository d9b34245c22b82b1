"""Estimators for scikit-learn. They need the `sklearn` extra."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401 (it is new in 1.6)
except ImportError as error:
    raise ImportError("SparseRegressor needs: pip install 'scikit-learn>=1.6'") from error

from .cross_validated import SparseRegressorCV
from .dictionary import DictionaryLearner
from .regressor import SparseRegressor

__all__ = ["DictionaryLearner", "SparseRegressor", "SparseRegressorCV"]
