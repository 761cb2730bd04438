"""The pipeline over frames that arrive in pieces."""

from collections.abc import Callable, Iterator

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.frontend.sources import Source
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result

PIECE_FRAMES = 5800  # At once, which bounds the memory.


class OnlineRun:
    """One recording. It holds each frame back until its mask is ready."""

    def __init__(self, pipeline: Pipeline, from_audio: bool, plan: Plan) -> None:
        self.pipeline = pipeline
        self.plan = plan
        self.masks = pipeline.estimator.stream(from_audio) if plan.estimates_mask else None
        self.log_mel = np.zeros((0, len(pipeline.front.centres)), np.float32)
        self.log_energy: Array | None = np.zeros(0, np.float32)

    def _hold(self, observed: Observation) -> None:
        self.log_mel = np.concatenate([self.log_mel, observed.log_mel])
        if self.log_energy is None or observed.log_energy is None:
            self.log_energy = None
        else:
            self.log_energy = np.concatenate([self.log_energy, observed.log_energy])

    def _release(self, frames: int) -> Observation:
        log_mel = self.log_mel[:frames]
        self.log_mel = self.log_mel[frames:]
        if self.log_energy is None:
            return Observation(log_mel)
        log_energy = self.log_energy[:frames]
        self.log_energy = self.log_energy[frames:]
        return Observation(log_mel, log_energy)

    def __call__(self, observed: Observation | None, final: bool) -> Result:
        """Takes the next frames, if there are any, and returns those that are ready."""
        pipeline = self.pipeline
        if observed is not None:
            self._hold(observed)
        if not self.masks:
            return pipeline.apply(self._release(len(self.log_mel)), None, self.plan)
        mask = pipeline.settings.finish.thresholded(self.masks(observed, final), pipeline.estimator)
        return pipeline.apply(self._release(len(mask)), mask, self.plan)


def start_run(
    pipeline: Pipeline, from_audio: bool, plan: Plan
) -> Callable[[Observation | None, bool], Result]:
    """An OnlineRun, or a faster one that does the same."""
    from kaldi_mf.pipeline.fused import FusedRun, is_fusible

    if from_audio and plan.estimates_mask and is_fusible(pipeline, plan.method):
        return FusedRun(pipeline)
    return OnlineRun(pipeline, from_audio, plan)


def online_parts(pipeline: Pipeline, source: Source, plan: Plan) -> Iterator[Result]:
    """What a stream would give for a whole recording."""
    run = start_run(pipeline, source.from_audio, plan)
    for start in range(0, source.frames, PIECE_FRAMES):
        frames = range(start, min(source.frames, start + PIECE_FRAMES))
        yield run(source.observe(frames, online=True), frames.stop == source.frames)
