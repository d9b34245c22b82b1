"""The paper's experiments, and those for a new solver, as functions that return tables."""

from ..io.tables import Table
from .convergence import convergence
from .design.results import Study, load
from .measurements_needed import measurements_needed
from .noise_curve import noise_curve
from .parameter_map import parameter_map
from .phase_transition import phase_transition
from .running.store import StoreError
from .selection_map import selection_map
from .success_rate import success_rate

__all__ = [
    "StoreError",
    "Study",
    "Table",
    "convergence",
    "load",
    "measurements_needed",
    "noise_curve",
    "parameter_map",
    "phase_transition",
    "selection_map",
    "success_rate",
]
