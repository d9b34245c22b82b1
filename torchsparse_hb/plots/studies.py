"""The function that draws each kind of study."""

from typing import Any

from matplotlib.figure import Figure

from ..io.tables import Table
from . import curves, errors, maps, parameters

_PLOT_FUNCTIONS = {
    "phase-transition": curves.phase_transition,
    "success-rate": curves.success_rate,
    "selection-map": maps.selection_map,
    "parameter-map": parameters.parameter_map,
    "noise-curve": errors.noise_curve,
    "convergence": errors.convergence,
    "measurements-needed": errors.measurements_needed,
}


def draw_study(tables: dict[str, Table], info: dict[str, Any]) -> dict[str, Figure]:
    """Return a study's figures, by file name."""
    try:
        return _PLOT_FUNCTIONS[info["study"]](tables, info)
    except KeyError as error:
        raise ValueError(
            f"cannot draw this study: its table or setting {error} is missing"
        ) from None
