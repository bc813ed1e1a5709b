"""How this package's kernels are compiled.

Their innermost loops run over lanes, whose count is read from an array's shape: LLVM would unroll
a loop of constant length instead of vectorising it.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float32]
f32 = np.float32

_OPTIONS: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
}
kernel = njit(**_OPTIONS)
# For kernels that allocate nothing. Counting references to array views costs more than their work.
inner_kernel = njit(**_OPTIONS, _nrt=False)
