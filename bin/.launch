#!/usr/bin/env python3
"""Runs the executable that links here, from this checkout. The dependencies must be installed."""

import os
import sys

if __name__ == "__main__":
    sys.path[0] = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    from kaldi_mf.cli.launch import kaldi_mf, main

    name = os.path.basename(sys.argv[0]).removeprefix("mf-").replace("-", "_")
    sys.exit(kaldi_mf() if name == "kaldi_mf" else main(name))
