#!/usr/bin/env python3
"""Put train_part.py's networks into one model file. Several for one choice are averaged."""

import argparse
from pathlib import Path

from further import rebuilt, start_stage

from kaldi_mf.nets.base import Network
from kaldi_mf.nets.pair import Pair
from kaldi_mf.nets.storing import starting_network, to_stored
from kaldi_mf.training.general import calibration_batches

# The recogniser in training asks for deeper cuts than real ones do. Chosen on the dev sets.
GENTLE_DEPTH = 0.75
SHARPNESS = {"all": 1.25, "nearest": 1.0}  # Chosen there too.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--online", action="store_true")
    parser.add_argument("work", type=Path, help="prepare.py's folder")
    parser.add_argument("target", type=Path)
    for keep in SHARPNESS:
        parser.add_argument(f"--{keep}", nargs="+", required=True, metavar="NETWORK")
    args = parser.parse_args()
    options, corpus = start_stage(args.work, seed=0)

    def part(keep: str) -> Network:
        networks = [starting_network(name, options, args.online) for name in getattr(args, keep)]
        mean = rebuilt(networks[0], gentle_depth=GENTLE_DEPTH, sharpness=SHARPNESS[keep])
        for name, weight in mean.state_dict().items():
            weight.copy_(sum(one.state_dict()[name] for one in networks) / len(networks))
        return mean

    pair = Pair.of(part("all"), part("nearest"))
    calibration = calibration_batches(corpus, options, pair.spec)
    to_stored(pair, options, calibration).made_portable().save(args.target)


if __name__ == "__main__":
    main()
