"""Linear operators that every solver accepts as `A`."""

from .adapters import FunctionPair, as_operator, check_adjoint
from .base import Operator
from .compose import Adjoint, SideBySide
from .stored import Dense
from .transforms import DCT, Fourier
from .wavelet import Wavelet

__all__ = [
    "DCT",
    "Adjoint",
    "Dense",
    "Fourier",
    "FunctionPair",
    "Operator",
    "SideBySide",
    "Wavelet",
    "as_operator",
    "check_adjoint",
]
