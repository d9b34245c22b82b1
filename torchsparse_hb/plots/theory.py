"""Figures that compare the theory with measured results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import theory
from .parameters import success_heat_maps, varied_parameters
from .style import LINE_STYLES, finish, panels, style


def admissible_region(study: Any, delta_3k: Sequence[float] = (0.0, 0.2, 0.4)) -> Figure:
    """Outline the parameters that the theory covers, on a `parameter_map` study's success rates.

    Args:
        study: the result of `hb.studies.parameter_map`.
        delta_3k: the isometry constants for which to draw an outline.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import torchsparse_hb as hb
        >>> study = hb.studies.parameter_map(
        ...     m=20, n=40, alphas=[1, 1.5], betas=[0, 0.5], trials=2, progress=False
        ... )
        >>> hb.plots.admissible_region(study).savefig("region.png")
    """
    if "grid" not in study.tables:
        raise ValueError(f"this needs a parameter-map study, got {study.info['study']}")
    parameters = varied_parameters(study.grid)
    if parameters != ["alpha", "beta"]:
        raise ValueError(f"this needs a map over alpha and beta, got {', '.join(parameters)}")
    figure, panel_by_key = success_heat_maps(study.grid, study.info, to_scale=True)
    for (name,), panel in panel_by_key.items():
        solver = study.info["settings"][f"algorithm {name}"]["solver"]
        for i, delta in enumerate(delta_3k):
            if corners := theory.admissible_region(solver, delta_3k=delta).corners:
                label = rf"covered if $\delta_{{3k}}$ = {delta:g}"
                alphas, betas = zip(*corners, corners[0], strict=True)  # a closed outline
                dashes = LINE_STYLES[i % len(LINE_STYLES)]
                panel.plot(alphas, betas, dashes, color="#D55E00", linewidth=1.8, label=label)
        if panel.lines:
            panel.legend(fontsize=8, loc="upper left")
    return figure


def error_bound(guarantee: theory.Guarantee, errors: Sequence[float], noise: float = 0.0) -> Figure:
    """Draw the guaranteed bound on ||x_S - iterate||, and the errors that a run really had.

    Args:
        guarantee: the result of `hb.theory.guarantee`; it must hold.
        errors: the error of each iterate, beginning with the starting point.
        noise: the norm of the noise.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import torchsparse_hb as hb
        >>> guarantee = hb.theory.guarantee("htp", 1.0, 0.0, delta_3k=0.1)
        >>> hb.plots.error_bound(guarantee, [1, 0.1, 0.001]).savefig("bound.png")
    """
    measured = np.array([float(error) for error in errors])
    steps = np.arange(len(measured))
    if len(measured) == 0:
        raise ValueError("errors is empty; it starts with the error of the starting point")
    figure, (axes,) = panels(1)
    bound = guarantee.error_bound(steps, measured[0], noise)
    axes.semilogy(steps, bound, "--", color="0.3", label=f"bound, rate {guarantee.rate:.3g}")
    axes.semilogy(steps, measured, **style(guarantee.algorithm))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iterations", "error")
    return figure
