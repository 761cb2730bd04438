#!/usr/bin/env python3
"""Runs the executable that links here, from this checkout. The dependencies must be installed."""

import os
import sys

if __name__ == "__main__":
    sys.path[0] = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    from kaldi_mf.cli.launch import main

    sys.exit(main(os.path.basename(sys.argv[0]).removeprefix("mf-").replace("-", "_")))
