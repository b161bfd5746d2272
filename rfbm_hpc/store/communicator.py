"""The operations across ranks that the store needs. `engine.world.World` gives them under MPI."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


class Communicator:
    """The communicator of a single process. Under MPI every rank must call each method."""

    rank, size = 0, 1
    comm: Any = None  # for HDF5's mpio driver

    def on_root(self, action: Callable[[], Value]) -> Value:
        """Call `action` on rank 0. All ranks get its value, or the RfbmError that it raises."""
        return action()

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array over the ranks, on all of them."""
        return values

    def total_before(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array over the ranks below this one."""
        return np.zeros_like(values)

    def total_on(self, rank: int, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array over the ranks on one of them. Elsewhere it means nothing."""
        return values

    def each_on_root(self, item: Value) -> Iterator[Value]:
        """On rank 0, yield each rank's item in turn. On the other ranks, yield nothing."""
        yield item

    def my_share(self, count: int) -> range:
        """Return which of `count` items fall to this rank when they are shared out evenly."""
        return range(self.share_start(count, self.rank), self.share_start(count, self.rank + 1))

    def share_start(self, count: int, rank: Any) -> Any:
        """Return the first of `count` items that falls to a rank. Lower ranks get the remainder."""
        return rank * (count // self.size) + np.minimum(rank, count % self.size)
