"""Names for array types. Docstrings give the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complexfloating[Any, Any]]
Real = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bits = NDArray[np.uint8]
Mask = NDArray[np.bool_]
Records = NDArray[Any]  # a structured array; compiled code reads its fields as attributes
Record = Any  # one element of it
