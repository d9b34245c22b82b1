"""Linear operators that every solver accepts as `A`."""

from .adapters import FunctionPair, as_operator
from .adjoint_check import check_adjoint
from .base import Operator
from .compose import Adjoint, SideBySide
from .imaging import Coils, Convolution, KSpace, Pixels
from .stored import Dense
from .transforms import DCT, Fourier
from .wavelet import Wavelet

__all__ = [
    "DCT",
    "Adjoint",
    "Coils",
    "Convolution",
    "Dense",
    "Fourier",
    "FunctionPair",
    "KSpace",
    "Operator",
    "Pixels",
    "SideBySide",
    "Wavelet",
    "as_operator",
    "check_adjoint",
]
