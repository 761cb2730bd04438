"""The names that --reconstruct takes."""

from kaldi_mf.reconstruct.base import Reconstruction, Unchanged
from kaldi_mf.reconstruct.cluster import Cluster
from kaldi_mf.reconstruct.hmm import Hmm2d, HmmFrequency, HmmTime
from kaldi_mf.reconstruct.mmse import Mmse
from kaldi_mf.reconstruct.ratio import Ratio
from kaldi_mf.reconstruct.sparse import Sparse
from kaldi_mf.reconstruct.subtraction import Subtraction

RECONSTRUCTIONS: dict[str, type[Reconstruction]] = {
    "none": Unchanged,
    "ratio": Ratio,
    "subtraction": Subtraction,
    "mmse": Mmse,
    "cluster": Cluster,
    "hmm-time": HmmTime,
    "hmm-freq": HmmFrequency,
    "hmm-2d": Hmm2d,
    "sparse": Sparse,
}
