"""The kinds of NumPy array that the layers pass to each other."""

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Mask = NDArray[np.bool_]
#: The name and shape of each tensor in a gradient, in order.
Layout = tuple[tuple[str, tuple[int, ...]], ...]
