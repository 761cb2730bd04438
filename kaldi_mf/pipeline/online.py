"""The pipeline over frames that arrive in pieces, for one recording or for many at once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_mf.arrays import Array, stacked, unstacked
from kaldi_mf.engine.run import GainRun, ready_gains
from kaldi_mf.frontend.analysis import Observation
from kaldi_mf.frontend.sources import Source
from kaldi_mf.masks.base import MaskStream
from kaldi_mf.masks.neural import NeuralMask
from kaldi_mf.pipeline.stages import Pipeline, Plan
from kaldi_mf.result import Result

PIECE_FRAMES = 5800  # At once, which bounds the memory.


class Ready(NamedTuple):
    """Some runs' frames, end to end."""

    result: Result
    counts: Sequence[int]  # Of each run's frames.
    band_gains: Array | None  # A network's, on power.


class OnlineRun:
    """One recording. It holds each frame back until its mask is ready."""

    def __init__(self, pipeline: Pipeline, from_audio: bool, plan: Plan) -> None:
        self.pipeline = pipeline
        self.plan = plan
        self.network: GainRun | None = None
        self.masks: MaskStream | None = None
        if plan.estimates_mask and isinstance(pipeline.estimator, NeuralMask):
            self.network = pipeline.estimator.start(from_audio, online=True)
        elif plan.estimates_mask:
            self.masks = pipeline.estimator.stream(from_audio)
        gains_alone = self.network is not None and pipeline.gains_alone and plan.method == "ratio"
        self.is_fused = from_audio and gains_alone
        self.held: dict[str, Array] = {}

    def exchange(self, name: str, fresh: Array, ready: int) -> Array:
        """Takes the `fresh` rows of that name, and gives the `ready` oldest ones."""
        rows = np.concatenate([self.held[name], fresh]) if name in self.held else fresh
        self.held[name] = rows[ready:]
        return rows[:ready]


def _masks(
    runs: Sequence[OnlineRun], observed: Observation, counts: Sequence[int], final: bool
) -> tuple[Array | None, Array | None, Sequence[int]]:
    """The mask and any network's gains for the frames that are ready, and each run's count."""
    from kaldi_mf.pipeline.fused import band_mask

    if networks := [run.network for run in runs if run.network]:
        bands = networks[0].bands
        to_bands, to_channels = bands.banded
        if observed.power is None:
            fresh = bands.log_bands(observed, runs[0].pipeline.product)
        else:
            fresh = runs[0].pipeline.front.live.log_bands(observed.power, to_bands)
        ready = ready_gains(networks, unstacked(fresh, counts), final)
        gains = stacked([gains.power for _, gains in ready])
        mask = band_mask(stacked([frames for frames, _ in ready]), gains, *to_channels)
        return mask, gains, [len(frames) for frames, _ in ready]
    if streams := [run.masks for run in runs if run.masks]:
        parts = zip(streams, unstacked(observed.log_mel, counts), strict=True)
        masks = [stream(Observation(log_mel), final) for stream, log_mel in parts]
        return stacked(masks), None, [*map(len, masks)]
    return None, None, counts


def ready_results(
    runs: Sequence[OnlineRun], observed: Observation, counts: Sequence[int], final: bool
) -> Ready:
    """From the next frames of some runs with one pipeline and plan, to those that are ready.

    `observed` holds them end to end, and `counts` says how many each run has.
    """
    from kaldi_mf.pipeline.fused import restored

    pipeline = runs[0].pipeline
    mask, gains, ready = _masks(runs, observed, counts, final)

    def due(name: str, fresh: Array) -> Array:
        parts = zip(runs, unstacked(fresh, counts), ready, strict=True)
        return stacked([run.exchange(name, rows, count) for run, rows, count in parts])

    energy = None if observed.log_energy is None else due("energy", observed.log_energy)
    noisy = Observation(due("log-Mel", observed.log_mel), energy)
    if mask is not None and runs[0].is_fused:
        return Ready(restored(pipeline, noisy, mask), ready, gains)
    if mask is not None:
        mask = pipeline.settings.finish.thresholded(mask, pipeline.estimator)
    return Ready(pipeline.apply(noisy, mask, runs[0].plan), ready, gains)


def online_parts(pipeline: Pipeline, source: Source, plan: Plan) -> Iterator[Result]:
    """What a stream would give for a whole recording."""
    run = OnlineRun(pipeline, source.from_audio, plan)
    for start in range(0, source.frames, PIECE_FRAMES):
        frames = range(start, min(source.frames, start + PIECE_FRAMES))
        observed = source.observe(frames, online=True)
        yield ready_results([run], observed, [len(frames)], frames.stop == source.frames).result
