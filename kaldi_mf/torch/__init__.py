"""PyTorch modules on batches of log-Mel. The core never imports this."""

from kaldi_mf.torch.enhancer import Enhancer

__all__ = ["Enhancer"]
