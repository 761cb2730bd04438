"""Running a user's decoder on a data directory, enhanced at one strength after another."""

import hashlib
import json
import re
import shutil
import subprocess
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_mf import __version__
from kaldi_mf.arrays import Array
from kaldi_mf.atomic import whole_file
from kaldi_mf.errors import MfError, log
from kaldi_mf.io.datadir import DataDir
from kaldi_mf.io.lines import read_pairs, to_bytes, to_text
from kaldi_mf.pipeline.settings import Settings
from kaldi_mf.progress import progress
from kaldi_mf.tuning.comparison import Comparison, compare, word_errors
from kaldi_mf.tuning.enhanced_copy import write_enhanced

_MARK = ".mf-tune"  # In a work directory that is ours to fill.


def normalised(line: str) -> str:
    """In lower case, and with no punctuation but an apostrophe within a word."""
    line = unicodedata.normalize("NFKC", line).casefold().replace("’", "'")
    spaced = "".join(" " if unicodedata.category(c)[0] == "P" and c != "'" else c for c in line)
    return re.sub(r"(?<!\w)'|'(?!\w)", " ", spaced)


class Trials:
    """A trial's transcripts are kept under a digest of all that made them, and reused."""

    def __init__(
        self, data_dir: str, command: str, work: Path, settings: Settings, normalise: bool
    ) -> None:
        self.data = DataDir(data_dir)
        if not any(self.data.text.values()):
            raise MfError(f"{data_dir} has no transcripts; they belong in its file 'text'")
        if work.exists() and any(work.iterdir()) and not (work / _MARK).exists():
            raise MfError(f"{work} holds other files; name a new --work-dir")
        self.command = command
        self.work = work.absolute()
        self.settings = settings
        self.normalise = normalise
        self.digest, self.keys = self._survey()
        self.work.mkdir(parents=True, exist_ok=True)
        (self.work / _MARK).touch()

    def _survey(self) -> tuple[str, list[str]]:
        """The digest, and the utterances that have both audio and a transcript."""
        recipe = [__version__, self.command, repr(replace(self.settings, strength=None))]
        digest = hashlib.sha256(json.dumps(recipe).encode())
        model = Path(self.settings.files.mask_model)
        digest.update(model.read_bytes() if model.is_file() else b"")
        keys = []
        for key, audio in self.data:
            if key in self.data.text:
                keys.append(key)
                digest.update(to_bytes(f"{key} {self.data.speaker(key)} {audio.rate}"))
                digest.update(audio.samples.tobytes())
            else:
                log.warning("key %s has no transcript; skipped", key)
        if not any(self.data.text[key] for key in keys):
            raise MfError(f"no utterance of {self.data.path} has both audio and words")
        return digest.hexdigest()[:12], keys

    def _decode(self, folder: Path, transcripts: Path, strength: float) -> None:
        log_file = transcripts.with_suffix(".log")
        with log_file.open("wb") as errors:
            # The folder is an argument, so nothing in its name is read as shell code.
            arguments = ["sh", "-c", self.command, "mf-tune", str(folder)]
            done = subprocess.run(
                arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
            )
        printed = {to_text(line.split()[0]) for line in done.stdout.splitlines() if line.split()}
        if done.returncode or printed.isdisjoint(self.keys):
            said = to_text(log_file.read_bytes()).strip().rpartition("\n")[2][-200:]
            fault = f"exited with status {done.returncode}"
            if not done.returncode:
                fault = "printed no line that starts with a key"
            raise MfError(
                f"at strength {strength:g} the decoding command {fault}"
                f"{f' ({said})' if said else ''}; see {log_file}"
            )
        with whole_file(transcripts) as file:
            file.write(done.stdout)

    def _words(self, table: Mapping[str, str]) -> dict[str, list[str]]:
        prepared = normalised if self.normalise else str
        return {key: prepared(table[key]).split() for key in self.keys if key in table}

    def _errors(self, strength: float, reference: Mapping[str, list[str]]) -> Array:
        transcripts = self.work / f"{self.digest}-{strength!r}.txt"
        if transcripts.exists():
            log.info("Strength %g was decoded before; using %s", strength, transcripts)
        else:
            folder = transcripts.with_suffix("")
            settings = replace(self.settings, strength=strength)
            write_enhanced(self.data, set(self.keys), settings, folder)
            log.info("Decoding at strength %g", strength)
            self._decode(folder, transcripts, strength)
            shutil.rmtree(folder)
        hypotheses = self._words(dict(read_pairs(str(transcripts))))
        if missing := len(reference) - len(hypotheses):
            log.warning("at strength %g, %d utterances have no line: all errors", strength, missing)
        return word_errors(reference, hypotheses)

    def compare(self, strengths: Sequence[float]) -> list[Comparison]:
        """Off first, and then each strength."""
        reference = self._words(self.data.text)
        words = np.array([len(line) for line in reference.values()])
        tried = [0.0, *strengths]
        errors = {s: self._errors(s, reference) for s in progress(tried, "strengths", unit="trial")}
        return [compare(strength, errors[strength], errors[0], words) for strength in tried]
