"""What the store needs from a communicator, and the one-process case of it."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Communicator:
    """A single process. Under MPI every method is collective."""

    rank, size = 0, 1
    comm: Any = None  # for HDF5's mpio driver

    def on_root(self, action: Callable[[], Value]) -> Value:
        """Have rank 0 do this. All ranks get its value, or its RfbmError."""
        return action()

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over ranks of an int64 array, on all of them."""
        return values

    def total_before(self, values: np.ndarray) -> np.ndarray:
        """The sum over the lower ranks."""
        return np.zeros_like(values)

    def total_on_root(self, values: np.ndarray) -> np.ndarray:
        """The sum over ranks on rank 0; the others get nothing of use."""
        return values

    def total_in_shares(self, values: np.ndarray) -> np.ndarray:
        """The rows of the sum over ranks that `my_share` names."""
        return values

    def each_on_root(self, item: Value) -> Iterator[Value]:
        """On rank 0, the item of one rank after another; elsewhere nothing."""
        yield item

    def my_share(self, count: int) -> range:
        return range(self.share_start(count, self.rank), self.share_start(count, self.rank + 1))

    def share_start(self, count: int, rank: Any) -> Any:
        """Lower ranks get the remainder, so that rank 0 always has a share."""
        return rank * (count // self.size) + np.minimum(rank, count % self.size)
