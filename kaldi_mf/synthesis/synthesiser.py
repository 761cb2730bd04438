"""The pipeline's results as audio."""

from collections.abc import Iterator

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.mel import bin_frequencies, to_mel
from kaldi_mf.masks.neural import NeuralMask
from kaldi_mf.pipeline.run import parts
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result
from kaldi_mf.synthesis.channel import ChannelSource
from kaldi_mf.synthesis.limiter import Limiter
from kaldi_mf.synthesis.overlap_add import OverlapAdd

_MOST_FRAMES = 1000  # At once, because a frame's gains at 48 kHz take 4 kB.


class _Interpolation:
    """Of each row of a matrix, from the rising positions `source` to `target`."""

    def __init__(self, source: Array, target: Array) -> None:
        places = np.interp(target, source, np.arange(len(source)))
        self.below = places.astype(int)
        self.above = np.minimum(self.below + 1, len(source) - 1)
        self.share = (places - self.below).astype(np.float32)

    def __call__(self, values: Array) -> Array:
        lower = values.take(self.below, axis=1)
        return lower + self.share * (values.take(self.above, axis=1) - lower)


class Synthesiser:
    """One channel of one recording. Give it the samples, and then their results, in pieces."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.front = front = pipeline.front
        self.to_bins: _Interpolation | None = None
        self.filter = OverlapAdd(front.options)
        self.limiter = Limiter(front.options.sample_frequency)

    def add_samples(self, samples: Array) -> None:
        """They wait for their results."""
        self.filter.add_samples(samples)

    def _bin_gains(self, result: Result) -> Array:
        """On amplitude, frames × FFT bins. The network's bands are finer than most Mel layouts."""
        if result.band_gains is None:
            gains = np.exp(self.front.exponent * (result.log_mel - result.noisy))
            centres = self.front.centres
        else:
            gains = result.band_gains
            estimator = self.pipeline.estimator
            assert isinstance(estimator, NeuralMask)
            centres = estimator.band_map(True, self.pipeline.settings.online).centres
        if not self.to_bins:  # All results of one recording are of one kind.
            self.to_bins = _Interpolation(centres, to_mel(bin_frequencies(self.front.options)))
        return self.to_bins(np.sqrt(gains))

    def add_result(self, result: Result) -> Array:
        """The samples that these frames complete."""
        return self.limiter(*self.filter.add_gains(self._bin_gains(result)), final=False)

    def finish(self) -> Array:
        """The samples that are left."""
        return self.limiter(*self.filter.finish(), final=True)


def enhanced_pieces(pipeline: Pipeline, source: ChannelSource) -> Iterator[Array]:
    """As many samples in all as the channel has, as float32."""
    synthesiser = Synthesiser(pipeline)
    options = pipeline.front.options
    plan = Plan(pipeline.method, estimates_mask=pipeline.method != "none")
    frames = fed = 0
    for result in parts(pipeline, source, plan):
        for start in range(0, len(result.noisy), _MOST_FRAMES):
            piece = result.rows(slice(start, start + _MOST_FRAMES))
            frames += len(piece.noisy)
            needed = frames * options.window_shift + options.window_size
            synthesiser.add_samples(source.samples(fed, needed))
            fed = needed
            yield synthesiser.add_result(piece)
    synthesiser.add_samples(source.samples(fed, source.length))
    yield synthesiser.finish()
