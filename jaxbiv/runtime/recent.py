"""A store of bounded size, for what a long-lived process would otherwise keep without end."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """The values that were asked for most recently. Several threads may use it at once."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        #: How many values have had to make room.
        self.dropped = 0
        self._values: dict[Hashable, T] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The key's value. `make` gives a new one, and must be quick: other threads wait for it."""
        with self._lock:
            value = self._values.pop(key, None)
            self._values[key] = value = make() if value is None else value
            while len(self._values) > self.limit:
                del self._values[next(iter(self._values))]
                self.dropped += 1
            return value

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
