"""mf-compute-fbank-feats"""

from kaldi_mf.cli.extraction import feature_tool

main = feature_tool("fbank")
