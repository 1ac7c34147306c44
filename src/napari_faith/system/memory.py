"""The threads of a pass reuse their large arrays. The system clears fresh memory, which takes as long as filling it."""

import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_faith.typing import Voxels

#: The allocator itself reuses what is smaller.
_LEAST_BYTES = 2**20
_OF_THREAD = threading.local()


@dataclass(frozen=True)
class _Buffer:
    memory: NDArray[np.uint8]
    #: The array of which all that use the memory are views.
    user: "weakref.ref[Voxels]"


class BufferPool:
    """A pool keeps as many buffers for each purpose as were in use at once."""

    def __init__(self) -> None:
        self._buffers: dict[str, list[_Buffer]] = defaultdict(list)
        self._lock = threading.Lock()

    def join(self) -> None:
        """Let `reused` take from this pool on the calling thread."""
        _OF_THREAD.pool = self

    def clear(self) -> None:
        self._buffers.clear()

    def take(self, purpose: str, size: int) -> Voxels:
        with self._lock:
            buffers = self._buffers[purpose]
            free = [number for number, buffer in enumerate(buffers) if buffer.user() is None]
            memory = buffers.pop(max(free, key=lambda i: buffers[i].memory.size)).memory if free else None
            if memory is None or memory.size < size:
                del memory  # before the larger one is made
                memory = np.zeros(size, np.uint8)
            # Through a memoryview, or NumPy would let views refer straight to `memory`.
            user = np.frombuffer(memory.data, np.uint8, size)
            buffers.append(_Buffer(memory, weakref.ref(user)))
            return user


def reused(purpose: str, shape: Sequence[int], dtype: DTypeLike) -> Voxels:
    """Return an array of zeros or, on a pool's thread, of whatever a former array of this `purpose` has left."""
    size, pool = math.prod(shape) * np.dtype(dtype).itemsize, getattr(_OF_THREAD, "pool", None)
    if pool is None or size < _LEAST_BYTES:
        return np.zeros(shape, dtype)
    array: Voxels = pool.take(purpose, size).view(dtype).reshape(shape)
    return array
