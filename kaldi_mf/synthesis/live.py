"""One channel that is still arriving, on its way to features, audio or both."""

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend import framing
from kaldi_mf.pipeline.online import PIECE_FRAMES, start_run
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result
from kaldi_mf.synthesis.synthesiser import Synthesiser


class LiveChannel:
    """It takes checked samples at the pipeline's rate, on the int16 scale."""

    def __init__(self, pipeline: Pipeline, *, features: bool, audio: bool) -> None:
        self._pipeline = pipeline
        self._options = pipeline.front.options
        plan = Plan(pipeline.method, estimates_mask=True)
        self._run = start_run(pipeline, from_audio=True, plan=plan)
        self._samples = np.zeros(0, np.float32)
        self._dropped = 0  # Samples before those that are kept.
        self._analysed = 0  # Frames.
        self._keeps_features = features
        self._synthesiser = Synthesiser(pipeline) if audio else None
        self._audio = [np.zeros(0, np.float32)]
        self._features = [np.zeros((0, pipeline.output.dim), np.float32)]
        self._masks = [np.zeros((0, self._options.num_mel_bins), np.float32)]

    def accept(self, chunk: Array) -> None:
        """The next samples."""
        self._samples = np.concatenate([self._samples, chunk], dtype=np.float32)
        if self._synthesiser:
            self._synthesiser.add_samples(chunk)
        total = self._dropped + len(self._samples)
        options = self._options
        first_end = framing.first_sample(0, options) + options.window_size
        self._advance(1 + (total - first_end) // options.window_shift)

    def finish(self) -> None:
        """Makes the last frames ready. Call it once."""
        self._advance(framing.count_frames(self._dropped + len(self._samples), self._options))
        self._keep(self._run(None, True))
        if self._synthesiser:
            self._audio.append(self._synthesiser.finish())

    def take(self) -> tuple[Array, Array]:
        """The features and the mask of the frames that became ready since the last call."""
        features = np.concatenate(self._features)
        mask = np.concatenate(self._masks)
        del self._features[1:], self._masks[1:]
        return features, mask

    def take_audio(self) -> Array:
        """The enhanced samples that became ready since the last call."""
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
