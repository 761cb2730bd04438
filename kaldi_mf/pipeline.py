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
from kaldi_mf.masks.base import MaskEstimate, TrainedEstimator
from kaldi_mf.masks.neural import NeuralMask
from kaldi_mf.masks.noise import NoiseTracker
from kaldi_mf.masks.table import MASKS, MaskFinish
from kaldi_mf.network.names import BUILT_IN_NETWORKS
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
    strength: float = option(
        1.0,
        "0 leaves the input as it is; 0.5 suits a recogniser that was trained on noise; "
        "1 removes all the noise and echo that it can",
        low=0,
        high=1,
    )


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
        self.strength = choice.strength
        if isinstance(self.estimator, NeuralMask) and self.applies_gains_alone:
            self.estimator = replace(self.estimator, strength=choice.strength)
        model_file = values.get("mask_model", "") not in ("", *BUILT_IN_NETWORKS)
        if model_file and not isinstance(self.estimator, TrainedEstimator):
            raise MfError(f"--mask={choice.mask} takes no --mask-model")
        if self.online:
            self.check_streamable()

    @property
    def applies_gains_alone(self) -> bool:
        """Whether the network's gains reach the output with no other method in between.

        Then the network serves the strength itself. Otherwise the strength scales the change.
        """
        median = max(self.finish.median_frames, self.finish.median_channels) > 1
        altered = median or self.finish.binary_mask or self.lsa.lsa or self.peaks.peak_isolation
        as_gain = self.method_for(None) in ("ratio", "none")
        return isinstance(self.estimator, NeuralMask) and as_gain and not altered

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

    def _weakened(self, result: Result, observed: Observation) -> Result:
        """A share `strength` of the way from what was observed to the result."""
        if self.strength == 1:
            return result

        def between(before: Array, after: Array) -> Array:
            return (before + self.strength * (after - before)).astype(np.float32)

        log_mel, energy = between(observed.log_mel, result.log_mel), result.log_energy
        if energy is not None and result.noisy_energy is not None:
            energy = self.energy.after(log_mel, result.noisy, result.noisy_energy)
        variance = None if result.variance is None else self.strength**2 * result.variance
        return replace(result, log_mel=log_mel, log_energy=energy, variance=variance)

    def apply(self, observed: Observation, estimate: MaskEstimate | None, method: str) -> Result:
        """All that follows the mask."""
        mask = estimate.mask if estimate else None
        result = self.restore(self._enhanced(observed), mask, method)
        if estimate and estimate.band_gains is not None and self.applies_gains_alone:
            gains = estimate.band_gains if method == "ratio" else None
            return replace(result, band_gains=gains)
        return self._weakened(result, observed)

    def _windows(
        self, source: Source, given: Array | None, masks: bool, method: str
    ) -> Iterator[Result]:
        count = -(-source.frames // WINDOW_FRAMES)
        # Even starts, because the network takes frames in pairs.
        starts = [source.frames * n // count // 2 * 2 for n in range(count)]
        for start, stop in pairwise([*starts, source.frames]):
            frames = range(max(0, start - MARGIN_FRAMES), min(source.frames, stop + MARGIN_FRAMES))
            observed = source.observe(frames)
            estimate = None if given is None else MaskEstimate(given[frames.start : frames.stop])
            if estimate is None and masks:
                estimate = self.estimator.estimate(observed)
                estimate = replace(estimate, mask=self.finish(estimate.mask, self.estimator))
            result = self.apply(observed, estimate, method)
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
        return joined(self.parts(source, given, masks, method), source.frames)

    def parts(
        self, source: Source, given: Array | None, masks: bool, method: str
    ) -> Iterator[Result]:
        """The result, a minute or less at a time."""
        if self.online and given is None:
            return self._pieces(source, masks, method)
        return self._windows(source, given, masks, method)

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
        estimate, ready = None, len(self.log_mel)
        if self.masks:
            pipeline = self.pipeline
            estimate = self.masks(observed, final)
            mask = pipeline.finish.thresholded(estimate.mask, pipeline.estimator)
            estimate, ready = replace(estimate, mask=mask), len(mask)
        log_mel, self.log_mel, energy = self.log_mel[:ready], self.log_mel[ready:], None
        if self.log_energy is not None:
            energy, self.log_energy = self.log_energy[:ready], self.log_energy[ready:]
        return self.pipeline.apply(Observation(log_mel, energy), estimate, self.method)
