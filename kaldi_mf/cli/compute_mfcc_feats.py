"""mf-compute-mfcc-feats"""

from kaldi_mf.cli.features import feature_tool

main = feature_tool("mfcc")
