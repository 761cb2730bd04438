"""PyTorch modules on batches of log-Mel. The core never imports this."""

from kaldi_mf.torch.enhancer import Enhancer
from kaldi_mf.torch.marginaliser import Marginaliser, marginal_ctc_search

__all__ = ["Enhancer", "Marginaliser", "marginal_ctc_search"]
