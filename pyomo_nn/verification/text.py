"""Text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

MAX_BYTES = 256 * 2**20


def read_lines(path: Path) -> list[str]:
    return read_text(path).split("\n")


def read_text(path: Path) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, gzipped or not. Any kind of line end becomes a newline."""
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        try:
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file") from error
    _check_size(path, len(data))
    # Bytes of another code page do no harm in a comment, and are reported where they matter.
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    # Marks turn up in the middle too, when files are joined; DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than the limit of {MAX_BYTES // 2**20} MiB of text")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows as a zero in the first character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
