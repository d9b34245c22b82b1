"""Public regression tables, read from checkouts of CRAN packages (github.com/cran/NAME)."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

XY = tuple[Any, Any]


class Source(NamedTuple):
    file: str  # in the folder that holds the checkouts
    pick: Callable[[dict[str, Any]], XY]
    is_held_out: bool  # from the choice of the estimator's constants


def _by_column(frame: Any, target: str, *dropped: str, log: bool = False) -> XY:
    import pandas as pd

    frame = frame.dropna()
    X = pd.get_dummies(frame.drop(columns=[target, *dropped]), drop_first=True)
    return X, np.log(frame[target].to_numpy(float)) if log else frame[target]


def _named(name: str, *arguments: Any, **options: Any) -> Callable[[dict[str, Any]], XY]:
    return lambda data: _by_column(data[name], *arguments, **options)


def _parts(name: str, X: str, y: str) -> Callable[[dict[str, Any]], XY]:
    return lambda data: (data[name][X], data[name][y])


_MODELING = "AppliedPredictiveModeling/data"
SOURCES = {
    "gasoline": Source("pls/data/gasoline.RData", _parts("gasoline", "NIR", "octane"), False),
    "prostate": Source("spls/data/prostate.RData", _parts("prostate", "x", "y"), False),
    "eyedata": Source("flare/data/eyedata.rda", lambda data: (data["x"], data["y"]), False),
    "Hitters": Source("ISLR/data/Hitters.rda", _named("Hitters", "Salary", log=True), False),
    "solubility": Source(
        f"{_MODELING}/solubility.RData",
        lambda data: (data["solTrainXtrans"], data["solTrainY"]),
        False,
    ),
    "fat": Source(
        "faraway/data/fat.rda", _named("fat", "brozek", "siri", "density", "free"), False
    ),
    "riboflavin": Source("hdi/data/riboflavin.RData", _parts("riboflavin", "x", "y"), True),
    "meatspec": Source("faraway/data/meatspec.rda", _named("meatspec", "fat"), True),
    "yarn": Source("pls/data/yarn.RData", _parts("yarn", "NIR", "density"), True),
    "College": Source("ISLR/data/College.rda", _named("College", "Grad.Rate"), True),
    "permeability": Source(
        f"{_MODELING}/permeability.RData",
        lambda data: (data["fingerprints"], data["permeability"]),
        True,
    ),
    "yield": Source(
        f"{_MODELING}/ChemicalManufacturingProcess.RData",
        _named("ChemicalManufacturingProcess", "Yield"),
        True,
    ),
}


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    import rdata

    def frame_or_parts(columns: Any, attributes: Any) -> Any:
        """An R data frame may hold a whole matrix as one column."""
        if any(np.ndim(column) > 1 for column in columns.values()):
            return columns
        return rdata.conversion.dataframe_constructor(columns, attributes)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": frame_or_parts}
    source = SOURCES[name]
    X, y = source.pick(rdata.read_rda(folder / source.file, constructor_dict=classes))
    return np.array(X, float), np.array(y, float).ravel()
