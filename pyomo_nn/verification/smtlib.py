"""The bracketed syntax of SMT-LIB, in which VNN-LIB is written.

No tree is built. A reader takes tokens as it needs them, so it can give up at any one.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from pyomo_nn.verification.clock import Clock

MAX_NESTING = 100
_TOKEN = re.compile(r"[()]|[^\s();]+|;.*")


class Tokens:
    """Brackets and words. `position` is where the latest starts, for error messages."""

    def __init__(self, text: str, clock: Clock) -> None:
        self._text, self.position = text, 0
        self._stream = self._scan(clock)
        self.take = self._stream.__next__

    def commands(self) -> Iterator[str]:
        """The operator of each outermost list. The caller takes the rest of it."""
        return (self.take() for _ in self._stream)

    def items(self) -> Iterator[str]:
        """The first token of each item left in this list. The caller takes the rest of it."""
        return iter(self.take, ")")

    def skip(self) -> int:
        """Pass the rest of this list, and count its items."""
        count = 0
        for token in self.items():
            count += 1
            if token == "(":
                self.skip()
        return count

    def error(self, message: str, position: int | None = None) -> ValueError:
        line = 1 + self._text.count("\n", 0, self.position if position is None else position)
        return ValueError(f"line {line}: {message}")

    def _scan(self, clock: Clock) -> Iterator[str]:
        depth = outermost = 0
        for count, match in enumerate(_TOKEN.finditer(self._text)):
            if not count % 4096:
                clock.check()
            token, self.position = match[0], match.start()
            if token == "(":
                if not depth:
                    outermost = self.position
                depth += 1
                if depth > MAX_NESTING:
                    raise self.error(f"brackets nest deeper than the limit of {MAX_NESTING}")
            elif token[0] == ";":
                continue
            elif not depth:
                raise self.error(f"expected '(', not {token[:40]!r}")
            elif token == ")":
                depth -= 1
            yield token
        if depth:
            raise self.error("this bracket is never closed; is the file truncated?", outermost)
