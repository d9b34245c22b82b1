"""The theory drawn over measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import theory
from .parameters import success_panels, varied
from .style import LINES, finish, panels, style


def admissible_region(study: Any, delta_3k: Sequence[float] = (0.0, 0.2, 0.4)) -> Figure:
    """Outline the parameters that the theory covers, on a `parameter_map` study's success rates.

    Args:
        study: from `hb.studies.parameter_map`.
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
    if varied(study.grid) != ["alpha", "beta"]:
        raise ValueError(
            f"this needs a map over alpha and beta, got {', '.join(varied(study.grid))}"
        )
    figure, axes = success_panels(study.grid, to_scale=True)
    for (name, *_), panel in axes.items():
        solver = study.info["settings"][f"algorithm {name}"]["solver"]
        for i, delta in enumerate(delta_3k):
            if corners := theory.admissible_region(solver, delta_3k=delta).corners:
                label = rf"covered if $\delta_{{3k}}$ = {delta:g}"
                outline = zip(*corners, corners[0], strict=True)
                panel.plot(*outline, LINES[i % 4], color="#D55E00", linewidth=1.8, label=label)
        if panel.lines:
            panel.legend(fontsize=8, loc="upper left")
    return figure


def error_bound(guarantee: theory.Guarantee, errors: Sequence[float], noise: float = 0.0) -> Figure:
    """Draw the bound over a run's errors ||x_S - iterate||, of which the first is the start's.

    Args:
        guarantee: from `hb.theory.guarantee`; it must hold.
        errors: one for each iterate.
        noise: the norm of the noise.

    Returns:
        The matplotlib figure.

    Examples:
        >>> import torchsparse_hb as hb
        >>> promise = hb.theory.guarantee("htp", 1.0, 0.0, delta_3k=0.1)
        >>> hb.plots.error_bound(promise, [1, 0.1, 0.001]).savefig("bound.png")
    """
    measured, steps = np.array([float(error) for error in errors]), np.arange(len(errors))
    if len(measured) == 0:
        raise ValueError("errors is empty; it starts with the error of the starting point")
    figure, (axes,) = panels(1)
    bound = guarantee.error_bound(steps, measured[0], noise)
    axes.semilogy(steps, bound, "--", color="0.3", label=f"bound, rate {guarantee.rate:.3g}")
    axes.semilogy(steps, measured, **style(guarantee.algorithm))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(axes, "iterations", "error")
    return figure
