"""Features, or cleaner audio, from audio that is still arriving."""

import numpy as np
from numpy.typing import ArrayLike

from kaldi_mf.arrays import Array, checked_rate, checked_samples, warn_of_scale
from kaldi_mf.errors import MfError
from kaldi_mf.frontend import framing
from kaldi_mf.pipeline.online import PIECE_FRAMES, start_run
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result
from kaldi_mf.synthesis.synthesiser import Synthesiser


class Stream:
    """One recording, fed in chunks of any size. Get one from `Extractor.stream()`.

    The output does not depend on the chunks, and equals that of `online=True`.
    Use each stream from one thread at a time; different streams may run side by side.
    """

    def __init__(self, pipeline: Pipeline, features: bool = True, audio: bool = False) -> None:
        self._pipeline = pipeline
        self._options = pipeline.front.options
        plan = Plan(pipeline.method, estimates_mask=True)
        self._run = start_run(pipeline, from_audio=True, plan=plan)
        self._samples = np.zeros(0, np.float32)
        self._dropped = 0  # Samples before those that are kept.
        self._analysed = 0  # Frames.
        self._finished = False
        self._keeps_features = features
        self._synthesiser = Synthesiser(pipeline.front) if audio else None
        self._audio = [np.zeros(0, np.float32)]
        self._features = [np.zeros((0, pipeline.output.dim), np.float32)]
        self._masks = [np.zeros((0, self._options.num_mel_bins), np.float32)]

    def accept_waveform(self, samples: ArrayLike, sample_rate: float | None = None) -> None:
        """Adds one channel of samples on the int16 scale. A refused chunk changes nothing."""
        if self._finished:
            raise MfError("the stream has finished; start another with Extractor.stream()")
        if sample_rate is not None and checked_rate(sample_rate) != self._options.sample_frequency:
            raise MfError(
                f"a stream takes audio at its sample_frequency, "
                f"{self._options.sample_frequency:g} Hz, not at {sample_rate}"
            )
        chunk = checked_samples(samples)
        if self._analysed < 100:  # Later on, a faint chunk is just a pause.
            warn_of_scale(chunk, stacklevel=2)
        self._samples = np.concatenate([self._samples, chunk.astype(np.float32)])
        if self._synthesiser:
            self._synthesiser.add_samples(chunk)
        total = self._dropped + len(self._samples)
        options = self._options
        first_end = framing.first_sample(0, options) + options.window_size
        self._advance(1 + (total - first_end) // options.window_shift)

    def input_finished(self) -> None:
        """Signals the end, which makes the last frames ready."""
        if not self._finished:
            self._advance(framing.count_frames(self._dropped + len(self._samples), self._options))
            self._finished = True
            self._keep(self._run(None, True))
            if self._synthesiser:
                self._audio.append(self._synthesiser.finish())

    def take(self) -> tuple[Array, Array]:
        """The features and the mask of the frames that became ready since the last call."""
        if not self._keeps_features:
            raise MfError("this stream keeps no features; start one with stream(features=True)")
        features = np.concatenate(self._features)
        mask = np.concatenate(self._masks)
        del self._features[1:], self._masks[1:]
        return features, mask

    def take_audio(self) -> Array:
        """The enhanced samples that became ready since the last call, as float32.

        They are at most 80 ms behind the input. In the end there are as many as went in.
        """
        if not self._synthesiser:
            raise MfError("this stream makes no audio; start one with stream(audio=True)")
        audio = np.concatenate(self._audio)
        del self._audio[1:]
        return audio

    def _advance(self, stop: int) -> None:
        while self._analysed < stop:
            frames = range(self._analysed, min(stop, self._analysed + PIECE_FRAMES))
            span = framing.span(self._samples, frames, self._options, self._dropped)
            observed = self._pipeline.front.analyse(span, frames.start, online=True)
            self._keep(self._run(observed, False))
            self._analysed = frames.stop
        # A window more than the next frame needs: at the end, edges may be mirrored.
        needed = framing.first_sample(self._analysed, self._options) - self._options.window_size
        drop = min(max(0, needed - self._dropped), len(self._samples))
        self._samples = self._samples[drop:]
        self._dropped += drop

    def _keep(self, result: Result) -> None:
        if not len(result.log_mel) or result.mask is None:
            return
        if self._synthesiser:
            self._audio.append(self._synthesiser.add_result(result))
        if self._keeps_features:
            self._features.append(self._pipeline.features(result))
            self._masks.append(result.mask)
