"""Progress bars that show on a terminal and are quiet elsewhere."""

import math
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, with a bar once that has taken two seconds."""
    return tqdm(items, desc=label, total=total, delay=2, leave=False, disable=None)


class SolveProgress:
    """One line with the stage, best value, bound and gap of a solve, once that has taken a while.

    It is given values of the maximised objective, and shows `sign` times those.
    """

    def __init__(self, sign: float = 1.0, quiet: bool = True) -> None:
        self._sign, self._best, self._bound = sign, -math.inf, math.inf
        layout = "{desc} [{elapsed}]"
        self._line = None if quiet else tqdm(bar_format=layout, delay=2, leave=False, disable=None)
        self.is_shown = self._line is not None and not self._line.disable

    def show(self, stage: str, best: float, bound: float) -> None:
        if self._line is None or not self.is_shown:
            return
        best = self._best = max(self._best, best)
        bound = self._bound = max(min(self._bound, bound), best)
        gap = (bound - best) / max(abs(best), 1e-10)
        figures = {"best": self._sign * best, "bound": self._sign * bound}
        words = [f"{name} {x:.6g}" for name, x in figures.items() if math.isfinite(x)]
        words += [f"gap {gap:.2%}"] if math.isfinite(gap) else []
        self._line.set_description_str(", ".join([stage, *words]), refresh=False)
        self._line.update()

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
