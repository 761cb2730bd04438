"""One channel that is still arriving, on its way to features, audio or both."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.engine.run import GainRun
from kaldi_mf.engine.spec import output_name
from kaldi_mf.frontend import framing
from kaldi_mf.pipeline.online import PIECE_FRAMES, start_run
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.synthesis.channel import ArrivingChannel
from kaldi_mf.synthesis.synthesiser import Synthesiser, direct_network, gains_of


def _taken(pieces: list[Array]) -> Array:
    """Empties the list, but for its first item, which has no rows and gives the shape."""
    whole = np.concatenate(pieces)
    del pieces[1:]
    return whole


class LiveChannel(ABC):
    """It takes checked samples at the pipeline's rate, on the int16 scale."""

    def __init__(self, pipeline: Pipeline, audio: bool) -> None:
        self.pipeline = pipeline
        self.source = ArrivingChannel(pipeline.front)
        self.synthesiser = Synthesiser(pipeline, self.source) if audio else None
        self.analysed = 0  # Frames.
        self.audio = [np.zeros(0, np.float32)]

    @abstractmethod
    def step(self, frames: range | None) -> None:
        """Takes the next frames, or None at the end."""

    def accept(self, chunk: Array) -> None:
        """The next samples."""
        needed = self.source.first_needed(self.analysed)
        if self.synthesiser:
            needed = min(needed, max(0, self.synthesiser.filter.position))
        self.source.append(chunk, keep_from=needed)
        options = self.pipeline.front.options
        first_end = framing.first_sample(0, options) + options.window_size
        self._advance(1 + (self.source.length - first_end) // options.window_shift)

    def finish(self) -> None:
        """Makes the last frames ready. Call it once."""
        self._advance(self.source.frames)
        self.step(None)
        if self.synthesiser:
            self.audio.append(self.synthesiser.finish())

    def take_audio(self) -> Array:
        """The enhanced samples that became ready since the last call."""
        return _taken(self.audio)

    def _advance(self, stop: int) -> None:
        while self.analysed < stop:
            frames = range(self.analysed, min(stop, self.analysed + PIECE_FRAMES))
            self.step(frames)
            self.analysed = frames.stop


class PipelineChannel(LiveChannel):
    """Through the whole pipeline, for features and for any mask."""

    def __init__(self, pipeline: Pipeline, *, features: bool, audio: bool) -> None:
        super().__init__(pipeline, audio)
        plan = Plan(pipeline.method, estimates_mask=True)
        self.run = start_run(pipeline, from_audio=True, plan=plan)
        self.keeps_features = features
        self.features = [np.zeros((0, pipeline.output.dim), np.float32)]
        self.masks = [np.zeros((0, len(pipeline.front.centres)), np.float32)]

    def step(self, frames: range | None) -> None:
        """Takes the next frames, or None at the end."""
        observed = self.source.observe(frames, online=True) if frames else None
        result = self.run(observed, frames is None)
        if not len(result.log_mel) or result.mask is None:
            return
        if self.synthesiser:
            self.audio.append(self.synthesiser.add_gains(gains_of(result, self.pipeline.front)))
        if self.keeps_features:
            self.features.append(self.pipeline.features(result))
            self.masks.append(result.mask)

    def take(self) -> tuple[Array, Array]:
        """The features and the mask of the frames that became ready since the last call."""
        return _taken(self.features), _taken(self.masks)


def _kept_share(log_bands: Array, gains: Array) -> Array:
    """For each frame, the share of its power that the gains keep. Both are frames × bands."""
    power = np.exp(log_bands - log_bands.max(axis=1, keepdims=True))
    return (gains * power).sum(axis=1) / power.sum(axis=1)


class NetworkChannel(LiveChannel):
    """For audio alone: from the spectrum to the network's gains and back."""

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__(pipeline, audio=True)
        mask = direct_network(pipeline)
        assert mask is not None
        self.mask = mask
        self.network = mask.start(from_audio=True, online=True)
        self.at_full_strength: GainRun | None = None
        self.speech_probability = 0.0  # The highest over the frames that were last made ready.

    def detect_speech(self) -> None:
        """If the network has no output for speech, its full gains stand in from now on.

        That costs a second run, since gentler gains let noise through.
        """
        outputs = self.mask.runtime(online=True).outputs
        if not self.at_full_strength and output_name("speech", self.mask.keep) not in outputs:
            self.at_full_strength = replace(self.mask, strength=1.0).start(True, online=True)

    def step(self, frames: range | None) -> None:
        """Takes the next frames, or None at the end."""
        log_bands = None
        if frames:
            span, (to_bands, _) = self.source.span(frames), self.network.bands.banded
            log_bands = self.pipeline.front.live.log_bands(span, frames.start, to_bands)
        _, (gains, speech) = self.network(log_bands, frames is None)
        if self.at_full_strength:
            ready, full = self.at_full_strength(log_bands, frames is None)
            speech = _kept_share(ready, full.power)
        if speech is not None and len(speech):
            self.speech_probability = float(speech.max())
        if self.synthesiser and len(gains):
            self.audio.append(self.synthesiser.add_gains(gains))


def audio_channel(pipeline: Pipeline) -> LiveChannel:
    """The quickest one that gives the pipeline's audio."""
    if direct_network(pipeline):
        return NetworkChannel(pipeline)
    return PipelineChannel(pipeline, features=False, audio=True)
