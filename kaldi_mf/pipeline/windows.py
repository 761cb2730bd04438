"""A long recording, offline: a minute at a time, so that memory does not grow with it."""

from collections.abc import Iterator
from itertools import pairwise

from kaldi_mf.frontend.sources import Source
from kaldi_mf.masks.base import WINDOWING, MaskEstimate
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result

WINDOW_FRAMES = 6000


def offline_parts(pipeline: Pipeline, source: Source, plan: Plan) -> Iterator[Result]:
    """The result for each of some windows of equal length."""
    count = -(-source.frames // WINDOW_FRAMES)
    stride, margin = pipeline.estimator.windowing() if plan.estimates_mask else WINDOWING
    starts = [source.frames * number // count // stride * stride for number in range(count)]
    for start, stop in pairwise([*starts, source.frames]):
        frames = range(max(0, start - margin), min(source.frames, stop + margin))
        observed = source.observe(frames)
        estimate = None
        if plan.given_mask is not None:
            estimate = MaskEstimate(plan.given_mask[frames.start : frames.stop])
        elif plan.estimates_mask:
            estimate = pipeline.estimate_mask(observed)
        result = pipeline.apply(observed, estimate, plan.method)
        yield result.rows(slice(start - frames.start, stop - frames.start))
