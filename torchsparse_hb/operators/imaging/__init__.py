"""How scanners and cameras measure: chosen pixels, centred k-space, coils, and blur."""

from .coils import Coils
from .convolution import Convolution
from .masks import MOST_CHANNELS, KSpace, Pixels

__all__ = ["MOST_CHANNELS", "Coils", "Convolution", "KSpace", "Pixels"]
