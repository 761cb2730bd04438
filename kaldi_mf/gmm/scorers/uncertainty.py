"""--marginalise=uncertainty"""

from collections.abc import Iterator

from kaldi_mf.arrays import Array
from kaldi_mf.gmm.features.chain import Chain
from kaldi_mf.gmm.scorers.base import Scorer
from kaldi_mf.result import Result


class UncertaintyScorer(Scorer):
    """Uncertainty decoding: N(x; μ, σ² + s²) of the reconstruction x, whose variance is s²."""

    def gaussians(self, result: Result, chain: Chain) -> Iterator[Array]:
        """Blocks of frames × Gaussians."""
        for block in self.blocks(result, chain):
            scores = self.diagonal.log_weights(len(block.restored))
            self.diagonal.add_widened(scores, block.restored, block.variance, slice(None))
            self.add_mask_probs(scores, block)
            yield scores
