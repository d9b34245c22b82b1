"""The priors that `reconstruct` takes in place of a basis."""

from .solvers.reconstruct.denoiser import Denoiser
from .solvers.reconstruct.patches import Patches

__all__ = ["Denoiser", "Patches"]
