"""HMM-based reconstruction across time, frequency or both (Borgström and Alwan, II and III)."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.frontend.analysis import FrontEnd, Observation
from kaldi_mf.options import option
from kaldi_mf.priors.gmm import PRIOR_HELP
from kaldi_mf.priors.hmm import BITS, Chains, downsampled
from kaldi_mf.priors.layout import Conversion, LevelMeter
from kaldi_mf.reconstruct.base import Estimate, Reconstruction
from kaldi_mf.store import StoredModel, built_in, load_model

_MAX_CELLS = 2**23  # States x cells in one pass.
_MARGIN = 200


@dataclass(frozen=True, kw_only=True)
class Hmm2d(Reconstruction):
    across_time: ClassVar[bool] = True
    across_frequency: ClassVar[bool] = True

    prior: str = option("", PRIOR_HELP)
    resolution: int = option(3, "hmm-*: bits of the quantisers", low=1, high=BITS)
    kappa: float = option(0.6, "hmm-*: κ, the noise estimate's relative error", low=1e-3, high=99)
    hmm_floor: float = option(
        0.15, "hmm-*: share of the magnitude kept in frames without speech; 0 is off", low=0, high=1
    )

    @cached_property
    def _model(self) -> StoredModel:
        path = self.prior or built_in("hmm", self.front.options)
        return load_model(path, self.front.options, "hmm")

    @cached_property
    def _chains(self) -> Chains:
        return downsampled(self._model, self.resolution)

    @cached_property
    def _layout(self) -> tuple[FrontEnd, Conversion, Conversion, LevelMeter]:
        """A built-in model works in its own Mel layout: its states mean nothing in another."""
        own = FrontEnd(self._model.front) if self._model.portable else self.front
        return own, Conversion(self.front, own), Conversion(own, self.front), LevelMeter(own)

    def prepare(self) -> None:
        _ = self._chains

    def magnitudes(self, heard: Array, noise: Array, reliable: Array) -> Array:
        """Eq. 10: the posterior mean of each cell's centroid."""
        from kaldi_mf.reconstruct import hmm_kernels

        chains = self._chains
        evidence = hmm_kernels.evidence(heard, noise, reliable, chains.edges, self.kappa)
        weights = np.ones_like(evidence)
        if self.across_time:
            hmm_kernels.weigh_in_time(evidence, reliable, chains.steady, chains.in_time, weights)
        if self.across_frequency:
            first = chains.steady[0]
            hmm_kernels.weigh_in_frequency(evidence, reliable, first, chains.in_frequency, weights)
        # Eq. 27's product no longer sums to one.
        return np.einsum("tmi,mi->tm", weights, chains.centroids) / weights.sum(axis=2)

    def __call__(self, observed: Observation, mask: Array) -> Estimate:
        own, inward, outward, meter = self._layout
        noise = self.tracker.log_power(observed, self.front) / self.front.exponent
        heard, noise, own_mask = inward(observed.log_mel), inward(noise), mask @ inward.weights
        level = meter(heard, own_mask) if self._model.array("relative") else 0.0
        scale = own.exponent / 2
        heard, noise = (np.exp(scale * (part - level), dtype=float) for part in (heard, noise))
        filled = np.empty_like(heard)
        step = max(2 * _MARGIN, _MAX_CELLS // self._chains.steady.size - 2 * _MARGIN)
        for start in range(0, len(heard), step):
            rows = slice(max(0, start - _MARGIN), start + step + _MARGIN)
            part = self.magnitudes(heard[rows], noise[rows], own_mask[rows] > self.threshold)
            filled[start : start + step] = part[start - rows.start :][:step]
        reliable = mask > self.threshold
        log_mel = np.where(reliable, observed.log_mel, outward(np.log(filled) / scale + level))
        if self.hmm_floor:
            silent = ~reliable.any(axis=1)
            drop = 2 * np.log(self.hmm_floor) / self.front.exponent
            log_mel[silent] = observed.log_mel[silent] + drop
        return Estimate(log_mel)


@dataclass(frozen=True, kw_only=True)
class HmmTime(Hmm2d):
    across_frequency: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class HmmFrequency(Hmm2d):
    across_time: ClassVar[bool] = False
