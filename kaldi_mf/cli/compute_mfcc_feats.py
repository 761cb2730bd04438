"""mf-compute-mfcc-feats"""

from kaldi_mf.cli.extraction import feature_tool

main = feature_tool("mfcc")
