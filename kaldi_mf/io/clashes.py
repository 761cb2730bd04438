"""Refusing an output that is also an input, before anything is truncated."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from kaldi_mf.errors import MfError
from kaldi_mf.io.lines import read_pairs
from kaldi_mf.io.specifiers import split_offset, split_range
from kaldi_mf.io.streams import display, naming, read_ahead

Identity = tuple[int, int]  # A file's device and inode.

_SPECIFIER = re.compile(r"(?:\w+,)*(ark|scp)(?:,\w+)*:\s*(.*)", re.DOTALL)
_WORD = r"""(?:'([^']*)'|"([^"]*)"|([^\s'"|<>;&()=]+))"""
_COMMAND_WORD = re.compile(_WORD)
_REDIRECTION = re.compile(r"(?<!>)>\s*" + _WORD)
_MOST_NESTING = 4
_STDIN = 0
_STDOUT = 1


def is_specifier(text: str) -> bool:
    """Whether it names a table, as scp:wav.scp does, and not a file."""
    return bool(_SPECIFIER.fullmatch(text))


def _identity(file: str | int) -> Identity | None:
    """None for all but regular files, which alone can be truncated."""
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def _words(pattern: re.Pattern[str], command: str) -> list[str]:
    return ["".join(match.groups("")) for match in pattern.finditer(command)]


def _files_listed(script: str, depth: int) -> Iterator[str | int]:
    if not _identity(script):
        if depth:
            return  # A pipe within a command is that command's to read.
        with naming(display(script)):
            read_ahead(script)
    for _, listed in read_pairs(script):
        yield from _files_read(listed, depth + 1)


def _files_read(source: str, depth: int = 0) -> Iterator[str | int]:
    """Every file that an input may read: its own, those its script lists, those in its command."""
    if depth > _MOST_NESTING:
        return
    table = _SPECIFIER.fullmatch(source)
    place = table[2].strip() if table else source
    if place.endswith("|"):
        for word in _words(_COMMAND_WORD, place):
            yield from _files_read(word, depth + 1)
    elif place != "-":
        yield split_offset(split_range(place)[0])[0]
    elif not depth:
        yield _STDIN
    # In a command such as `head feats.scp | copy-feats scp:- ark:- |`, the name tells a script.
    is_script = table[1] == "scp" if table else depth > 0 and place.endswith(".scp")
    if is_script:
        yield from _files_listed(place, depth)


def _files_replaced(outputs: Iterable[str]) -> dict[Identity, str]:
    """The files that the outputs would truncate, with their names."""
    replaced = {}
    named = set()
    for place in outputs:
        if place.startswith("|"):
            for target in _words(_REDIRECTION, place):
                if identity := _identity(target):
                    replaced[identity] = target
            continue
        identity = _identity(_STDOUT if place == "-" else place)
        name = identity or (place if place == "-" else os.path.realpath(place))
        if name in named and name != os.devnull:
            raise MfError(f"{place} is named as an output twice")
        named.add(name)
        if identity:
            replaced[identity] = "standard output" if place == "-" else place
    return replaced


def refuse_clashes(
    inputs: Iterable[str], outputs: Iterable[str], paths: Iterable[Path] = ()
) -> None:
    """Inputs are specifiers or names; outputs are names. Call it before any input is read.

    `paths` are inputs that are only paths, whatever their names look like.
    If an output exists, a script that comes through a pipe is read to its end here.
    """
    replaced = _files_replaced(filter(None, outputs))
    if not replaced:
        return
    named = (file for source in filter(None, inputs) for file in set(_files_read(source)))
    for file in chain(named, map(str, paths)):
        if (identity := _identity(file)) and identity in replaced:
            raise MfError(f"{replaced[identity]} is both an input and an output; rename one")
