"""Names for NumPy's types in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]
Array = NDArray[Any]  # of a dtype that the data decide
Indexer = Ints | Bools | slice
