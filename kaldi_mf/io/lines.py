"""Text files as people save them: CRLF, byte-order marks, tabs and blank lines."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from typing import IO, Any, cast

from kaldi_mf.errors import MfError
from kaldi_mf.io.streams import display, naming, open_input

MAX_LINE = 2**24
MAX_KEY_BYTES = 4096
_BLANKS = " \t\r\n\f\v"


def to_text(data: bytes | bytearray) -> str:
    """Keys and paths are bytes to Kaldi; in any locale, they pass through unchanged."""
    return os.fsdecode(bytes(data))


def to_bytes(text: str) -> bytes:
    """The inverse of `to_text`."""
    return os.fsencode(text)


def check_key(key: str) -> None:
    """What an archive could not hold."""
    if len(to_bytes(key)) > MAX_KEY_BYTES or re.search(r"[\x00-\x20]", key):
        raise MfError(f"a key must have at most {MAX_KEY_BYTES} bytes, and no control characters")


def words(text: str, most: int = 0) -> list[str]:
    """The fields between spaces and tabs, after at most `most` splits if that is not 0."""
    return re.split(r"[ \t]+", text, maxsplit=most) if text else []


def _decoded(stream: IO[bytes]) -> io.TextIOWrapper:
    start = cast(Any, stream).peek(2)[:2]
    if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return io.TextIOWrapper(stream, "utf-16", "replace")
    return io.TextIOWrapper(stream, "utf-8", "surrogateescape")


def read_lines(place: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, trimmed, with their numbers."""
    with naming(display(place)), open_input(place) as stream:
        text = _decoded(stream)
        try:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
                if "\0" in line or len(line) == MAX_LINE:
                    raise MfError(f"line {number} is not text")
                # Files joined with cat carry their marks in the middle.
                if line := line.lstrip("\ufeff").strip(_BLANKS + "\x1a"):
                    yield number, to_text(line.encode("utf-8", "surrogateescape"))
        except UnicodeError as error:
            raise MfError(f"it is not text: {error}") from error
        finally:
            if not stream.closed:
                text.detach()


def read_pairs(place: str) -> Iterator[tuple[str, str]]:
    """Each line's key, and the rest of it."""
    for _, line in read_lines(place):
        key, *rest = words(line, 1)
        yield key, "".join(rest)


def read_map(place: str) -> dict[str, str]:
    """A table such as utt2spk or text, named as a file or as `ark:FILE`."""
    place = re.sub(r"^(\w+,)*ark(,\w+)*:", "", place)
    table: dict[str, str] = {}
    for key, value in read_pairs(place):
        if table.setdefault(key, value) != value:
            raise MfError(f"{display(place)}: key {key} appears twice, with different values")
    return table
