"""The experiments of the paper's section 5, as functions that return tables."""

from ..core.moved import keep_importable
from ..io.tables import Table
from .design.results import Study, load
from .parameter_map import parameter_map
from .phase_transition import phase_transition
from .running.store import StoreError
from .selection_map import selection_map
from .success_rate import success_rate

__all__ = [
    "StoreError",
    "Study",
    "Table",
    "load",
    "parameter_map",
    "phase_transition",
    "selection_map",
    "success_rate",
]

keep_importable("studies")
