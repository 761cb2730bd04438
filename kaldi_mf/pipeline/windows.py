"""A long recording, offline: a minute at a time, so that memory does not grow with it."""

from collections.abc import Iterator
from itertools import pairwise

from kaldi_mf.frontend.sources import Source
from kaldi_mf.masks.base import MaskEstimate
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result

WINDOW_FRAMES = 6000
_MARGIN_FRAMES = 300  # Of context on each side.


def offline_parts(pipeline: Pipeline, source: Source, plan: Plan) -> Iterator[Result]:
    """The result for each of some windows of equal length."""
    count = -(-source.frames // WINDOW_FRAMES)
    # Even starts, because the network takes frames in pairs.
    starts = [source.frames * number // count // 2 * 2 for number in range(count)]
    for start, stop in pairwise([*starts, source.frames]):
        frames = range(max(0, start - _MARGIN_FRAMES), min(source.frames, stop + _MARGIN_FRAMES))
        observed = source.observe(frames)
        estimate = None
        if plan.given_mask is not None:
            estimate = MaskEstimate(plan.given_mask[frames.start : frames.stop])
        elif plan.estimates_mask:
            estimate = pipeline.estimate_mask(observed)
        result = pipeline.apply(observed, estimate, plan.method)
        yield result.rows(slice(start - frames.start, stop - frames.start))
