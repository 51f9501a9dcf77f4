"""Lets an interpreted kernel take many tiles at a time.

Python spends far longer on calling a vector operation than the operation takes. So while a kernel
is interpreted, one value can hold the vectors of a whole *gang* of tiles, and each call loops over
them in machine code. Lanes never influence each other, so the bits stay the same.

A kernel allows this by taking the series of its parameter `order` in steps of `series_at_once()`.
Each tile of a gang gets new memory for a `strip`, so whatever must outlast the call is kept in a
`tile_strip`.
"""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.jit.target import WIDTH

# Larger gangs save few calls, and their values no longer stay in the processor's cache.
_MOST_TILES, _MOST_SCRATCH_BYTES = 512, 2**26


class _Gang(threading.local):
    def __init__(self) -> None:
        self.tiles = 1
        self.copies: dict[int, Floats] = {}

    def own_copies(self, work: Floats) -> Floats:
        """A view of the same shape, at the start of enough memory for every tile."""
        if self.tiles == 1:
            return work
        if id(work) not in self.copies:
            self.copies[id(work)] = np.zeros((self.tiles, *work.shape))[0]
        return self.copies[id(work)]


gang = _Gang()


@contextlib.contextmanager
def in_gangs(series: int, scratch_bytes: int) -> Iterator[None]:
    """For a call with so many series, whose tiles each need at most so much scratch memory."""
    tiles = -(-series // WIDTH)
    most = min(_MOST_TILES, max(_MOST_SCRATCH_BYTES // max(scratch_bytes, 1), 1))
    turns = -(-tiles // most)
    gang.tiles = -(-tiles // turns) if tiles else 1
    try:
        yield
    finally:
        gang.tiles, gang.copies = 1, {}
