"""The names of array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
#: One matrix or a stack of them, real or complex.
Operators = NDArray[np.inexact[Any]]
