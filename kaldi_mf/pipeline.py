"""The one pipeline. The executables, the Lhotse extractors and the stream are shells round it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kaldi_mf.arrays import Array, checked_mask
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.frontend.energy import EnergyModel
from kaldi_mf.frontend.options import FrontOptions, OutputOptions
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.frontend.products import Product, TiledProduct
from kaldi_mf.frontend.sources import Source
from kaldi_mf.masks.base import TrainedEstimator
from kaldi_mf.masks.noise import NoiseTracker
from kaldi_mf.masks.table import MASKS, MaskFinish
from kaldi_mf.options import build, option, options_of
from kaldi_mf.reconstruct.base import Estimate, Reconstruction
from kaldi_mf.reconstruct.lsa import Lsa
from kaldi_mf.reconstruct.peaks import PeakIsolation
from kaldi_mf.reconstruct.table import RECONSTRUCTIONS
from kaldi_mf.result import Result, joined

# A long recording is worked on a minute at a time, with this much context on each side.
WINDOW_FRAMES, MARGIN_FRAMES = 6000, 300


@dataclass(frozen=True)
class MaskChoice:
    mask: str = option("neural", "The mask estimator", choices=MASKS)
    online: bool = option(False, "Use the low-latency form, which gives what a stream gives")


@dataclass(frozen=True)
class ReconstructionChoice:
    reconstruct: str = option(
        "auto",
        "The reconstruction; auto is ratio for a neural or stored soft mask and no --prior, "
        "else mmse",
        choices=("auto", *RECONSTRUCTIONS),
    )


FRONT_OPTIONS = options_of(FrontOptions, OutputOptions)
MASK_OPTIONS = options_of(MaskChoice, MaskFinish, NoiseTracker, *MASKS.values())
RECONSTRUCTION_OPTIONS = options_of(
    ReconstructionChoice, Lsa, PeakIsolation, *RECONSTRUCTIONS.values()
)
ALL_OPTIONS = MASK_OPTIONS | RECONSTRUCTION_OPTIONS | FRONT_OPTIONS


class Pipeline:
    """Holds options and models only, so threads may share it. `values` are checked options."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.values = values = {"use_energy": kind == "mfcc", **values}
        self.front = front = FrontEnd(build(FrontOptions, values))
        self.output = Output(kind, front.options.num_mel_bins, build(OutputOptions, values))
        self.energy = EnergyModel(front)
        self.tracker, self.finish = build(NoiseTracker, values), build(MaskFinish, values)
        self.lsa, self.peaks = build(Lsa, values), build(PeakIsolation, values)
        choice = build(MaskChoice, values)
        self.online = choice.online
        self.method = build(ReconstructionChoice, values).reconstruct
        self.estimator = build(MASKS[choice.mask], values, front=front, tracker=self.tracker)
        self.threshold = self.finish.threshold(self.estimator)
        self._reconstructions: dict[str, Reconstruction] = {}
        if values.get("mask_model") and not isinstance(self.estimator, TrainedEstimator):
            raise MfError(f"--mask={choice.mask} takes no --mask-model")
        if self.online:
            self.check_streamable()

    def check_streamable(self) -> None:
        blocked = {
            f"--reconstruct={self.method}": self.method not in ("auto", "ratio", "none"),
            "--lsa": self.lsa.lsa,
            "--subtract-mean": self.output.options.subtract_mean,
            "a median filter": max(self.finish.median_frames, self.finish.median_channels) > 1,
        }
        for name, used in blocked.items():
            if used:
                raise MfError(f"{name} needs the whole utterance, so it cannot be used online")

    def prepare(self, estimates: bool = True, reconstructs: bool = True) -> None:
        """Loads the models now, so that a bad one is not blamed on the first utterance."""
        if estimates and (self.method != "none" or not reconstructs):
            self.estimator.prepare(self.online)
        if reconstructs and (estimates or self.method != "auto" or self.values.get("prior")):
            self.reconstruction(self.method_for(None)).prepare()

    def method_for(self, given_mask: Array | None, prior_decides: bool = True) -> str:
        if self.method != "auto":
            return self.method
        if self.online:
            return "ratio"
        if prior_decides and self.values.get("prior"):
            return "mmse"
        if given_mask is None:
            gain = self.estimator.gives_gain or self.values.get("oracle_ratio", False)
            return "ratio" if gain and not self.finish.binary_mask else "mmse"
        return "ratio" if ((given_mask > 0.01) & (given_mask < 0.99)).any() else "mmse"

    def reconstruction(self, name: str) -> Reconstruction:
        if name not in self._reconstructions:
            parts = {"front": self.front, "tracker": self.tracker, "threshold": self.threshold}
            self._reconstructions[name] = build(RECONSTRUCTIONS[name], self.values, **parts)
        return self._reconstructions[name]

    def _enhanced(self, observed: Observation) -> Observation:
        """It follows the mask, whose estimators expect noise, and precedes all else."""
        if not self.lsa.lsa:
            return observed
        enhanced = self.lsa(observed, self.front, self.tracker)
        log_mel, energy = np.minimum(enhanced.log_mel, observed.log_mel), observed.log_energy
        if energy is not None:
            energy = self.energy.after(log_mel, observed.log_mel, energy)
        return replace(enhanced, log_mel=log_mel, log_energy=energy)

    def restore(self, observed: Observation, mask: Array | None, method: str) -> Result:
        noisy, measured = observed.log_mel, observed.log_energy
        estimate = Estimate(observed.log_mel)
        if mask is not None:
            estimate = self.reconstruction(method)(observed, mask)
        log_mel = self.peaks(estimate.log_mel) if self.peaks.peak_isolation else estimate.log_mel
        if log_mel is not noisy:
            log_mel = np.minimum(log_mel, noisy, dtype=np.float32)
        energy = None
        if self.output.energy_column is not None:
            measured = self.energy.estimate(noisy) if measured is None else measured
            energy = self.energy.after(log_mel, noisy, measured)
        return Result(noisy, log_mel, mask, measured, energy, estimate.variance)

    def _windows(
        self, source: Source, given: Array | None, masks: bool, method: str
    ) -> Iterator[Result]:
        count = -(-source.frames // WINDOW_FRAMES)
        # Even starts, because the network takes frames in pairs.
        starts = [source.frames * n // count // 2 * 2 for n in range(count)]
        for start, stop in pairwise([*starts, source.frames]):
            frames = range(max(0, start - MARGIN_FRAMES), min(source.frames, stop + MARGIN_FRAMES))
            observed = source.observe(frames)
            mask = None if given is None else given[frames.start : frames.stop]
            if mask is None and masks:
                mask = self.finish(self.estimator(observed), self.estimator)
            result = self.restore(self._enhanced(observed), mask, method)
            yield result.rows(slice(start - frames.start, stop - frames.start))

    def _pieces(self, source: Source, masks: bool, method: str) -> Iterator[Result]:
        run = OnlineRun(self, source.from_audio, masks, method)
        for start in range(0, source.frames, WINDOW_FRAMES):
            frames = range(start, min(source.frames, start + WINDOW_FRAMES))
            yield run(source.observe(frames, TiledProduct(start)), frames.stop == source.frames)

    def run(
        self,
        source: Source,
        mask: ArrayLike | None = None,
        *,
        want_mask: bool = False,
        method: str = "",
    ) -> Result:
        """Estimates the mask unless it is given, and reconstructs."""
        shape = source.frames, len(self.front.centres)
        given = None if mask is None else checked_mask(mask, shape)
        if not source.frames:
            empty = np.zeros(shape, np.float32)
            return Result(empty, empty, empty, empty[:, 0], empty[:, 0])
        method = method or self.method_for(given)
        masks = want_mask or method != "none"
        if self.online and given is None:
            return joined(self._pieces(source, masks, method), source.frames)
        return joined(self._windows(source, given, masks, method), source.frames)

    def features(self, result: Result, first_frame: int = 0) -> Array:
        product: Product = TiledProduct(first_frame) if self.online else np.matmul
        features = self.output(result.log_mel, result.log_energy, product)
        if self.output.options.subtract_mean and len(features):
            features = features - features.mean(axis=0, dtype=float).astype(np.float32)
        return features


class OnlineRun:
    """The pipeline over frames that arrive in pieces. Holds each back until its mask is ready."""

    def __init__(self, pipeline: Pipeline, from_audio: bool, masks: bool, method: str) -> None:
        self.pipeline, self.method = pipeline, method
        self.masks = pipeline.estimator.stream(from_audio) if masks else None
        self.log_mel = np.zeros((0, len(pipeline.front.centres)), np.float32)
        self.log_energy: Array | None = np.zeros(0, np.float32)

    def __call__(self, observed: Observation | None, final: bool) -> Result:
        if observed is not None:
            self.log_mel = np.concatenate([self.log_mel, observed.log_mel])
            if self.log_energy is None or observed.log_energy is None:
                self.log_energy = None
            else:
                self.log_energy = np.concatenate([self.log_energy, observed.log_energy])
        mask, ready = None, len(self.log_mel)
        if self.masks:
            pipeline = self.pipeline
            mask = pipeline.finish.thresholded(self.masks(observed, final), pipeline.estimator)
            ready = len(mask)
        log_mel, self.log_mel, energy = self.log_mel[:ready], self.log_mel[ready:], None
        if self.log_energy is not None:
            energy, self.log_energy = self.log_energy[:ready], self.log_energy[ready:]
        return self.pipeline.restore(Observation(log_mel, energy), mask, self.method)
