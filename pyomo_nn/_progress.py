"""Progress bars that show on a terminal and are quiet elsewhere."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, with a bar once that has taken two seconds."""
    return tqdm(items, desc=label, total=total, delay=2, leave=False, disable=None)
