"""An estimate with its uncertainty, and the function that a result offers for making one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeslm.type_names.aliases import Scale
from bayeslm.type_names.arrays import Bools, Floats

Quantity = Callable[[Floats], Floats]  # of ``values``


class Interval(NamedTuple):
    """Some quantities, each with its standard error and the ends of its interval."""

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats

    def without(self, unknown: Bools) -> "Interval":
        """The same, with NaN for the quantities that are ``unknown``."""
        return Interval(*(np.where(unknown, np.nan, part) for part in self))


IntervalOf = Callable[[Quantity, float, Scale], Interval]
