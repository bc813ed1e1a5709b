"""Short names for the types of arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
"""Of 32 or 64 bits."""
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]
