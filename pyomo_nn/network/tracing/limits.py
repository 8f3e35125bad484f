"""How large a network may be. Each limit is checked before the memory is taken."""

import math
from collections.abc import Iterable

MAX_ENTRIES = 50_000_000  # in one tensor, or in one layer's sparse matrix
MAX_FILE_BYTES = 2**31 - 1  # after decompression; protobuf's own limit
MAX_NESTING = 16  # of functions and If branches
MAX_NODES = 1_000_000  # with functions expanded


def check_size(shape: Iterable[int], what: str = "a tensor") -> int:
    """The number of entries in `shape`, if that is within the limit."""
    lengths = [int(length) for length in shape]
    if any(length < 0 for length in lengths):
        raise ValueError(f"{what} has a negative length: {lengths}")
    size = math.prod(lengths)
    if max([size, *lengths]) > MAX_ENTRIES:
        raise ValueError(
            f"{what} is too large: {max(size, *lengths):,} entries, over the limit of "
            f"{MAX_ENTRIES:,}"
        )
    return size
