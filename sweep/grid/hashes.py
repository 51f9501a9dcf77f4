"""64-bit hashes of whole arrays of values at once, by which `--reuse` recognises a point."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

# One hash for each series of a kernel's argument, or a single one if all of them share a value.
Hashes = NDArray[np.uint64]


def _scrambled(hashes: Hashes) -> Hashes:
    """The finaliser of SplitMix64: it is one to one, and each bit given affects every bit."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def combined(parts: Iterable[Hashes]) -> Hashes:
    """The hashes of tuples, from those of their parts in order."""
    hashes = np.ones(1, np.uint64)
    for part in parts:
        hashes = _scrambled(hashes) + part
    return hashes


def hash_bytes(data: Any) -> Hashes:
    """A single hash of bytes, or of any contiguous buffer."""
    return np.array([xxhash.xxh3_64_intdigest(data)], np.uint64)


def hash_rows(rows: NDArray[Any]) -> Hashes:
    """A hash for each row, which does not depend on how often its last entry is repeated.

    So a row keeps its hash when it is padded to the width of another table.
    """
    bits = (rows.reshape(len(rows), -1) + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    changes = np.diff(bits, prepend=~bits[:, :1]) != 0
    places = _scrambled(np.arange(1, bits.shape[1] + 1, dtype=np.uint64))
    return np.asarray(_scrambled(bits + places).sum(axis=1, where=changes))


def hash_sequences(hashes: Hashes) -> Hashes:
    """A hash for each row of hashes."""
    places = _scrambled(np.arange(1, hashes.shape[1] + 1, dtype=np.uint64))
    return np.asarray(_scrambled(hashes + places).sum(axis=1))


def hash_array(values: NDArray[Any]) -> Hashes:
    """A hash for each entry along the first axis. That of a single number is its own bits."""
    if values.ndim == 1:
        return (values.astype(np.float64) + 0.0).view(np.uint64)
    return combined([hash_bytes(str(values.shape[1:]).encode()), hash_rows(values)])


def hash_by_key(parts: dict[Any, Hashes]) -> Hashes:
    """The hashes of mappings, which do not depend on the order of their keys."""
    return combined(combined([hash_bytes(str(key).encode()), parts[key]]) for key in sorted(parts))
