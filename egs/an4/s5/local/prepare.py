#!/usr/bin/env python3
"""Write data/train, data/test, data/local/dict and a unigram grammar from the AN4 corpus."""

import math
import re
import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path


def write(path: str, lines: Iterable[str]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(f"{line}\n" for line in lines))


def prepare_part(corpus: Path, part: str) -> list[list[str]]:
    audio = {
        path.stem: path for path in corpus.glob("wav/*/*/*") if path.suffix in (".wav", ".sph")
    }
    rows = []
    for line in (corpus / f"etc/an4_{part}.transcription").read_text().splitlines():
        *words, name = re.sub(r"</?s>|[()]", " ", line).split()
        prompt, speaker, microphone = name.split("-")
        rows.append((f"{speaker}-{prompt}-{microphone}", speaker, audio[name], words))
    rows.sort()
    write(f"data/{part}/utt2spk", (f"{key} {speaker}" for key, speaker, _, _ in rows))
    write(f"data/{part}/wav.scp", (f"{key} {path}" for key, _, path, _ in rows))
    write(f"data/{part}/text", (" ".join([key, *words]) for key, _, _, words in rows))
    return [words for *_, words in rows]


def main(corpus: Path) -> None:
    prepare_part(corpus, "test")
    sentences = prepare_part(corpus, "train")
    lines = (corpus / "etc/an4.dic").read_text().splitlines()
    lexicon = sorted({tuple(re.sub(r"\(\d+\)", "", line).split()) for line in lines if line})
    write("data/local/dict/lexicon.txt", ["<UNK> SIL", *map(" ".join, lexicon)])
    phones = {phone for entry in lexicon for phone in entry[1:]}
    write("data/local/dict/nonsilence_phones.txt", sorted(phones))
    write("data/local/dict/silence_phones.txt", ["SIL"])
    write("data/local/dict/optional_silence.txt", ["SIL"])

    counts = Counter(word for words in sentences for word in words)
    counts.update({entry[0] for entry in lexicon})
    total = counts.total() + len(sentences)
    arcs = [
        f"0 0 {word} {word} {math.log(total / count)}" for word, count in sorted(counts.items())
    ]
    write("data/local/G.txt", [*arcs, f"0 {math.log(total / len(sentences))}"])


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
