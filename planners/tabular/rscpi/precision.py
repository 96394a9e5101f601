"""The three number formats that the kernels run in, and how arrays hold their lanes."""

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from planners.tabular.rscpi.arithmetic import ZERO_EXPONENT

LaneArray = NDArray[Any]  # its last axis holds the lanes, and it starts on a 64-byte boundary


@dataclasses.dataclass(frozen=True)
class Precision:
    """A number format.

    Attributes:
        dtype: Of the arrays. An int64 array holds wide numbers: mantissas, and then exponents.
        lanes: The number of runs in a batch.
        tie: Local values that differ by less than this share count as equal.
        log_negligible: Probabilities with a lower logarithm become 0, and situations that are
            never reached get this much mass, so that their greedy choice is a sensible one.
    """

    dtype: type
    lanes: int
    tie: float
    log_negligible: float

    @property
    def _is_wide(self) -> bool:
        return self.dtype is np.int64

    def zeros(self, *shape: int) -> LaneArray:
        """An array of `shape`, with lanes for its elements."""
        width = 128 if self._is_wide else 64
        size = math.prod(shape) * width
        raw = np.zeros(size + 64, dtype=np.uint8)
        first = -raw.__array_interface__["data"][0] % 64
        array: LaneArray = raw[first : first + size].view(self.dtype)
        array = array.reshape(*shape, width // array.itemsize)
        if self._is_wide:
            array[..., self.lanes :] = ZERO_EXPONENT
        return array

    def write(self, target: LaneArray, numbers: ArrayLike) -> None:
        """Store `numbers`, whose last axis is the lanes or broadcasts to them."""
        if not self._is_wide:
            target[...] = numbers
            return
        fraction, exponent = np.frexp(np.asarray(numbers, dtype=float))
        target[..., : self.lanes] = (2 * fraction).view(np.int64)
        target[..., self.lanes :] = np.where(fraction == 0, np.int64(ZERO_EXPONENT), exponent - 1)

    def read(self, source: LaneArray) -> NDArray[np.floating[Any]]:
        """The stored numbers, with the lanes on the last axis. It may be a view."""
        if not self._is_wide:
            return source
        exponent = source[..., self.lanes :].clip(-2000, 2000).astype(np.int32)
        return np.ldexp(source[..., : self.lanes].view(float), exponent)


SINGLE = Precision(np.float32, lanes=16, tie=1e-6, log_negligible=math.log(1e-18))
DOUBLE = Precision(np.float64, lanes=8, tie=1e-13, log_negligible=math.log(1e-200))
WIDE = Precision(np.int64, lanes=8, tie=1e-13, log_negligible=-1e15)
