"""Scoring a GMM with the drowned cells integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kaldi_mf.arrays import Array
from kaldi_mf.errors import MfError
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.frontend.context import apply_taps, neighbours
from kaldi_mf.frontend.energy import EnergyModel
from kaldi_mf.frontend.outputs import Output
from kaldi_mf.gmm.diagonal import DiagonalScorer
from kaldi_mf.gmm.log_mel_form import LogMelForm
from kaldi_mf.gmm.mask_probs import MaskProbabilities
from kaldi_mf.gmm.recogniser import Normaliser, Recogniser
from kaldi_mf.gmm.uncertainty import Propagation, UncertaintyOptions, cell_variance
from kaldi_mf.options import option
from kaldi_mf.priors.gmm import GmmPrior
from kaldi_mf.result import Result

# Eq. 8 of Seltzer et al. integrates from 0, but Kaldi's log-Mel goes down to -15.94.
# We integrate from just under that, where a model has no mass.
SOFT_FLOOR = -17.0
_BLOCK_FRAMES = 1024


@dataclass(frozen=True)
class ScoringOptions:
    marginalise: str = option(
        "uncertainty",
        "What becomes of unreliable cells",
        choices=("none", "plain", "bounded", "soft", "uncertainty"),
    )
    delta_mask: str = option(
        "auto",
        "Deltas have no bound. static drops them with their cell, strict with any cell of their "
        "window; reconstruct takes them, with their variance, from the reconstruction; "
        "auto is static for plain, else reconstruct",
        choices=("auto", "static", "strict", "reconstruct"),
    )
    gselect: int = option(
        100, "MFCC models: Gaussians scored in full beside each pdf's best; 0 is all", low=0
    )
    mask_probs: str = option("", "File from mf-gmm-train-mask-probs")
    mask_probs_slope: float = option(4.0, "α of the sigmoid on those", low=0, high=100)


@dataclass(frozen=True)
class _Frames:
    """A block of frames as the model sees them."""

    heard: Array
    restored: Array
    extra: Array  # The variance of `restored`.
    present: Array  # Dimensions of `heard` that count as they are.
    weights: Array  # For the statics: of the density, and of the integral.
    cells: Array  # For each stream: the log-Mel, and the same two weights.
    reliable: Array

    def rows(self, rows: slice) -> "_Frames":
        return replace(self, **{name: part[rows] for name, part in vars(self).items()})


class MarginalScorer:
    def __init__(
        self,
        recogniser: Recogniser,
        front: FrontEnd,
        output: Output,
        prior: GmmPrior,
        options: ScoringOptions,
        uncertainty: UncertaintyOptions,
        threshold: float,
    ) -> None:
        self.recogniser, self.output, self.prior = recogniser, output, prior
        self.options, self.threshold, self.mode = options, threshold, options.marginalise
        model = recogniser.model
        recogniser.check_dim(output.dim)
        self.drops = self.mode in ("plain", "bounded", "soft")
        if self.drops and recogniser.transform is not None:
            raise MfError(
                f"--marginalise={self.mode} cannot pass through this model's LDA (final.mat); "
                "use --marginalise=uncertainty"
            )
        self.diagonal, self.energy = DiagonalScorer(model), EnergyModel(front)
        self.propagation = Propagation(recogniser, output.dim, uncertainty)
        self.mask_probs = None
        if options.mask_probs:
            slope = options.mask_probs_slope
            self.mask_probs = MaskProbabilities(options.mask_probs, front.options, model, slope)
        self.means, self.variances, self.inverses = (
            np.ascontiguousarray(part.T, np.float32)
            for part in (model.means, model.variances, model.variances**-0.5)
        )
        self.mixes = output.matrix != 0  # Which channels go into which feature.
        self.boundable = self.mixes.sum(axis=0) <= 1  # A log-Mel channel, or the energy.
        self.correlated = self.drops and output.kind == "mfcc"
        dropped = options.delta_mask in ("static", "strict")
        dropped |= (options.delta_mask, self.mode) == ("auto", "plain")
        self.streams = len(recogniser.taps) if dropped else 1

    def _weights(self, mask: Array, values: Array, boundable: Array | bool) -> Array:
        reliable = mask > self.threshold
        if self.mode == "soft":
            integral = (1 - mask) / np.maximum(values - SOFT_FLOOR, 1)
            pair = [np.where(boundable, mask, reliable), integral * boundable]
        else:
            pair = [reliable, ~reliable & boundable & (self.mode == "bounded")]
        return np.stack(pair, axis=1).astype(np.float32)

    def _delta_mask(self, reliable: Array, order: int) -> Array:
        if self.options.delta_mask != "strict":
            return reliable
        reach = len(np.trim_zeros(self.recogniser.taps[order])) // 2
        return np.asarray(neighbours(reliable, reach).all(axis=1))

    def _static_variance(self, result: Result) -> Array:
        variance = cell_variance(result)
        static = self.propagation.static(variance, self.output.matrix)
        if self.output.energy_column is not None:
            terms = self.energy.terms(result.log_mel)
            slopes = (self.energy.exponent * terms / terms.sum(axis=1, keepdims=True))[:, :, None]
            static[:, self.output.energy_column] = self.propagation.static(variance, slopes)[:, 0]
        return static

    def _feature_mask(self, result: Result, mask: Array) -> Array:
        """A feature is as reliable as the worst of its channels; the energy, as its mean."""
        features = np.where(self.mixes, mask[:, :, None], 1).min(axis=1)
        if self.output.energy_column is not None:
            terms = self.energy.terms(result.noisy)
            features[:, self.output.energy_column] = np.average(mask, axis=1, weights=terms)
        return features

    def _frames(self, result: Result, normaliser: Normaliser) -> _Frames:
        recogniser, taps, none = self.recogniser, self.recogniser.taps, result.noisy[:, :0]
        mask = np.ones_like(result.noisy) if result.mask is None else result.mask
        reliable = mask > self.threshold
        static = self.output(result.noisy, result.noisy_energy)
        heard = recogniser.model_input(normaliser(static))
        if self.mode == "none":
            return _Frames(heard, none, none, none, none, none, reliable)
        restored = recogniser.model_input(
            normaliser(self.output(result.log_mel, result.log_energy))
        )
        extra = self.propagation.model_input(self._static_variance(result) * normaliser.scale**2)
        if not self.drops:
            return _Frames(heard, restored, extra, none, none, none, reliable)
        features = self._feature_mask(result, mask)
        weights = self._weights(features, static, self.boundable)
        present = np.zeros((len(mask), len(taps), self.output.dim), np.float32)
        present[:, 0] = (weights[:, 0] == 1) & (weights[:, 1] == 0)
        cells = np.zeros((len(mask), self.streams, 3, mask.shape[1]), np.float32)
        cells[:, :, 0] = apply_taps(result.noisy, taps[: self.streams]).reshape(
            cells[:, :, 0].shape
        )
        cells[:, 0, 1:] = self._weights(mask, result.noisy, True)
        for order in range(1, self.streams):
            present[:, order] = self._delta_mask(features > self.threshold, order)
            cells[:, order, 1] = self._delta_mask(reliable, order)
        if self.correlated:  # Cepstra with a drowned channel are scored in log-Mel instead.
            weights[:, 1, ~self.boundable] = 0
            present[:, 0, ~self.boundable] = (cells[:, 0, 1] == 1).all(axis=1)[:, None]
        flat = present.reshape(len(mask), -1)
        return _Frames(heard, restored, extra, flat, weights, cells, reliable)

    def _add_widened(self, frames: _Frames, dims: slice, scores: Array) -> None:
        from kaldi_mf.gmm import kernels

        values, extra = (np.ascontiguousarray(p[:, dims]) for p in (frames.restored, frames.extra))
        kernels.add_widened(values, extra, self.means[dims], self.variances[dims], scores)

    def _add_correlated(self, frames: _Frames, forms: list[LogMelForm], scores: Array) -> None:
        from kaldi_mf.gmm import kernels
        from kaldi_mf.maths.cells import add_correlated_cells

        model, extra = self.recogniser.model, self.options.gselect
        chosen = np.arange(len(model.means))
        selects = extra and extra + model.num_pdfs < len(chosen) / 2
        if selects:
            rough = scores.copy()
            if self.streams > 1:
                rough[:] = model.log_weights
            self._add_widened(frames, slice(0, self.streams * self.output.dim), rough)
        everyone = None if selects else [form.packed(chosen) for form in forms]
        for frame, cells in enumerate(frames.cells):
            pending = np.flatnonzero((cells[:, 1] != 1).any(axis=1) & cells[:, 1:].any(axis=(1, 2)))
            if not len(pending):
                continue
            if selects:
                marked = rough[frame] >= np.partition(rough[frame], -extra)[-extra]
                kernels.mark_best(rough[frame], model.bounds, marked)
                chosen = np.flatnonzero(marked)
            exact = scores[frame, chosen]
            for order in pending:
                values, present, bounded = cells[order]
                known = frames.reliable[frame] if order == 0 else present > 0
                packed = everyone[order] if everyone else forms[order].packed(chosen)
                add_correlated_cells(values, known, present, bounded, *packed, exact)
            scores[frame] = -1e30
            scores[frame, chosen] = exact

    def _gaussians(self, frames: _Frames, forms: list[LogMelForm]) -> Array:
        from kaldi_mf.maths.cells import add_diagonal_cells

        static = self.output.dim
        if self.mode == "none":
            scores = self.diagonal.gaussians(frames.heard)
        elif not self.drops:
            scores = np.tile(self.recogniser.model.log_weights.astype("f4"), (len(frames.heard), 1))
            self._add_widened(frames, slice(None), scores)
        else:
            kept = static * self.streams
            scores = self.diagonal.gaussians(frames.heard[:, :kept], frames.present[:, :kept])
            if kept < len(self.means):
                self._add_widened(frames, slice(kept, None), scores)
            parts = frames.heard[:, :static], frames.weights[:, 0], frames.weights[:, 1]
            values, present, bounded = map(np.ascontiguousarray, parts)
            add_diagonal_cells(values, present, bounded, self.means, self.inverses, scores)
        if self.mask_probs:
            scores += self.mask_probs(frames.reliable)
        if forms:
            self._add_correlated(frames, forms, scores)
        return scores

    def form(self, result: Result, normaliser: Normaliser, order: int = 0) -> LogMelForm:
        level = self.prior.level(result.log_mel, None)
        return LogMelForm(self.recogniser, self.output, self.prior, normaliser, level, order)

    def gaussians(self, result: Result, normaliser: Normaliser) -> Iterator[Array]:
        """Blocks of frames x Gaussians, so that memory does not grow with the utterance."""
        forms = [self.form(result, normaliser, n) for n in range(self.streams * self.correlated)]
        reach = self.recogniser.taps.shape[1] // 2
        for start in range(0, len(result.noisy), _BLOCK_FRAMES):
            first = max(0, start - reach)
            frames = self._frames(
                result.rows(slice(first, start + _BLOCK_FRAMES + reach)), normaliser
            )
            frames = frames.rows(slice(start - first, start - first + _BLOCK_FRAMES))
            for row in range(0, len(frames.heard), self.diagonal.block):
                yield self._gaussians(frames.rows(slice(row, row + self.diagonal.block)), forms)

    def __call__(self, result: Result, normaliser: Normaliser) -> Iterator[Array]:
        """Blocks of frames x pdfs."""
        return map(self.diagonal.pdfs, self.gaussians(result, normaliser))
