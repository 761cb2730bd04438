#!/usr/bin/env python3
"""Put train_part.py's two networks into one model file."""

import argparse
from pathlib import Path

from further import rebuilt, start_stage

from kaldi_mf.nets.pair import Pair
from kaldi_mf.nets.storing import starting_network, to_stored
from kaldi_mf.training.general import calibration_batches

# The recogniser in training asks for deeper cuts than real ones do. Chosen on the dev sets.
GENTLE_DEPTH = 0.75


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--online", action="store_true")
    parser.add_argument("work", type=Path, help="prepare.py's folder")
    parser.add_argument("for_all")
    parser.add_argument("for_nearest")
    parser.add_argument("target", type=Path)
    args = parser.parse_args()
    options, corpus = start_stage(args.work, seed=0)
    names = args.for_all, args.for_nearest
    parts = (starting_network(name, options, args.online) for name in names)
    pair = Pair.of(*(rebuilt(part, gentle_depth=GENTLE_DEPTH) for part in parts))
    calibration = calibration_batches(corpus, options, pair.spec)
    to_stored(pair, options, calibration).made_portable().save(args.target)


if __name__ == "__main__":
    main()
