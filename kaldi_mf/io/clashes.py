"""Refusing an output that is also an input, before anything is truncated."""

import os
import re
import stat
from collections.abc import Iterable, Iterator

from kaldi_mf.errors import MfError
from kaldi_mf.io.lines import read_pairs
from kaldi_mf.io.specifiers import split_offset, split_range

_SPECIFIER = re.compile(r"(?:\w+,)*(ark|scp)(?:,\w+)*:\s*(.*)", re.DOTALL)
_COMMAND_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s'"|<>;&()=]+)""")


def _identity(file: str | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _files_read(source: str, depth: int = 0) -> Iterator[str | int]:
    """Every file that an input may read: its own, those its script lists, those in its command."""
    table = _SPECIFIER.fullmatch(source)
    place = table[2].strip() if table else source
    if place == "-":
        if not depth:
            yield 0
    elif place.endswith("|"):
        for match in _COMMAND_WORD.finditer(place):
            if depth < 4:
                yield from _files_read("".join(match.groups("")), depth + 1)
    else:
        yield split_offset(split_range(place)[0])[0]
        if table and table[1] == "scp" and _identity(place) and depth < 4:
            for _, listed in read_pairs(place):
                yield from _files_read(listed, depth + 1)


def refuse_clashes(inputs: Iterable[str], outputs: Iterable[str]) -> None:
    """Inputs are specifiers or names; outputs are names."""
    existing, named = {}, set()
    for place in outputs:
        if place.startswith("|"):
            continue
        identity = _identity(1 if place == "-" else place)
        name = identity or (place if place == "-" else os.path.realpath(place))
        if name in named and name != os.devnull:
            raise MfError(f"{place} is named as an output twice")
        named.add(name)
        if identity:
            existing[identity] = "standard output" if place == "-" else place
    for source in filter(None, inputs) if existing else ():
        for file in set(_files_read(source)):
            if (identity := _identity(file)) and identity in existing:
                raise MfError(f"{existing[identity]} is both an input and an output; rename one")
