"""mf-mix-noise"""

import hashlib
import os
import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import quote

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.atomic import whole_file
from kaldi_mf.cli.tool import Tool, Values, finish
from kaldi_mf.errors import MfError, log
from kaldi_mf.io.audio import encode_wav
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.io.datadir import DataDir, audio_files
from kaldi_mf.io.lines import to_bytes
from kaldi_mf.io.tables import load_audio
from kaldi_mf.mixing import active_power, looped, scaled_to_snr
from kaldi_mf.options import Option, build, option, options_of
from kaldi_mf.progress import progress

_PARTS = ("wav", "clean", "noise")
_SNR = Option(0.0, "", -100, 200)


@dataclass(frozen=True)
class MixOptions:
    noise: str = option("", "A noise recording, or a folder of them")
    snrs: str = option("20,15,10,5,0", "SNRs in dB, over the speech without its pauses; or clean")
    every_noise: bool = option(False, "Every noise at every SNR, not one for each speaker in turn")
    noise_part: str = option(
        "all", "The part of each recording to use", choices=("all", "first-half", "second-half")
    )
    seed: int = option(0, "Seed of where each noise starts", low=0, high=2**32 - 1)


class _Noises:
    def __init__(self, options: MixOptions) -> None:
        if not options.noise:
            raise MfError("--noise must name a noise recording or a folder of them")
        self.options, self.at_rate = options, cache(self._at_rate)
        paths = (
            [Path(options.noise)] if os.path.isfile(options.noise) else audio_files(options.noise)
        )
        self.paths = {"_".join(path.stem.split()): path for path in paths}
        if len(self.paths) < len(paths):
            raise MfError(f"{options.noise} has two recordings of the same name")

    def _at_rate(self, name: str, rate: int) -> Array:
        audio = load_audio(str(self.paths[name]))
        samples = audio.samples[:, 0].astype(float)
        if audio.rate != rate and len(samples):
            from scipy.signal import resample_poly

            samples = resample_poly(samples, rate, audio.rate)
        half = len(samples) // 2
        halves = {"first-half": samples[:half], "second-half": samples[half:]}
        samples = halves.get(self.options.noise_part, samples)
        if not len(samples) or not samples.std():
            raise MfError(f"{self.paths[name]} is silent")
        return samples

    def under(self, speech: Array, rate: int, key: str, name: str, snr: str) -> Array:
        if snr == "clean":
            return np.zeros_like(speech)
        noise = self.at_rate(name, rate)
        start = zlib.crc32(to_bytes(key), self.options.seed) % len(noise)
        return scaled_to_snr(
            looped(noise, start, len(speech)), active_power(speech, rate), float(snr)
        )


def _file_name(key: str) -> str:
    """A key is text, and may hold slashes or be too long for a file name."""
    name = quote(to_bytes(key), safe="")
    return name if len(name) < 200 else hashlib.sha256(to_bytes(key)).hexdigest()


def _write_tables(folder: Path, tables: dict[str, dict[str, str]]) -> None:
    by_speaker = defaultdict(list)
    for key in sorted(tables["utt2spk"], key=to_bytes):
        by_speaker[tables["utt2spk"][key]].append(key)
    tables["spk2utt"] = {speaker: " ".join(keys) for speaker, keys in by_speaker.items()}
    for name, table in tables.items():
        with whole_file(folder / name) as file:
            file.writelines(
                to_bytes(f"{key} {table[key]}\n") for key in sorted(table, key=to_bytes)
            )


def run(values: Values, arguments: list[str]) -> int:
    options, data, out = (
        build(MixOptions, values),
        DataDir(arguments[0]),
        Path(arguments[1]).absolute(),
    )
    snrs = options.snrs.replace(",", " ").split()
    for snr in set(snrs or [""]) - {"clean"}:
        _SNR.checked("snrs", snr)
    foreign = not (out / "utt2cond").exists() and any(
        (out / n).exists() for n in ("wav.scp", "text")
    )
    if foreign or out.resolve() == data.path.resolve():
        raise MfError(f"{out} already holds data that would be lost; name a new directory")
    refuse_clashes([f"scp:{data.path}/wav.scp"], map(str, out.glob("audio/*")))
    noises = _Noises(options)
    names = list(noises.paths)
    turns = {speaker: n for n, speaker in enumerate(sorted(set(data.utt2spk.values())))}
    speakers = len(turns)
    (out / "audio").mkdir(parents=True, exist_ok=True)
    tables: dict[str, dict[str, str]] = defaultdict(dict)
    count = seen = 0
    for utterance, audio in progress(data, "Mixing", total=data.expected_size()):
        seen += 1
        if not len(audio.samples):
            log.warning("key %s has no samples; skipped", utterance)
            continue
        speech, speaker = audio.samples[:, 0].astype(float), data.speaker(utterance)
        for row, snr in enumerate(snrs):
            turn = turns.setdefault(speaker, len(turns)) + row * (speakers or 1)
            chosen = names if options.every_noise else [names[turn % len(names)]]
            for name in ["none"] if snr == "clean" else chosen:
                condition = f"{name}_{snr.replace('-', 'm')}"
                key = f"{condition}-{utterance}"
                noise = noises.under(speech, audio.rate, key, name, snr)
                signals = speech + noise, speech, noise
                gain = 32767 / max(32767, *(np.abs(signal).max() for signal in signals))
                for part, signal in zip(_PARTS, signals, strict=True):
                    path = out / "audio" / f"{_file_name(key)}.{part}.wav"
                    path.write_bytes(encode_wav(gain * signal, audio.rate))
                    tables[f"{part}.scp"][key] = str(path)
                # A speaker in one noise is one Kaldi speaker, so that CMVN never spans two.
                tables["utt2spk"][key] = f"{condition}-{speaker}"
                tables["utt2cond"][key] = f"{name} {snr}"
                if utterance in data.text:
                    tables["text"][key] = data.text[utterance]
        count += 1
    if count:
        _write_tables(out, tables)
    return finish(count, seen)


main = Tool(
    "mf-mix-noise",
    """
    Write a noisy copy of a data directory. Beside wav.scp it gets clean.scp and noise.scp, the two
    parts of each mixture, and utt2cond. Keys become <noise>_<snr>-<key>.
    """,
    "<data-dir> <out-dir>",
    {"Options": options_of(MixOptions)},
    run,
)
