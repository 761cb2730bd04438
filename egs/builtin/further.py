"""What the scripts that train a network further have in common."""

import argparse
import logging
from pathlib import Path

from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.training.data.corpus import Corpus, read_corpus, read_noises


def stage_parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--online", action="store_true")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--learning-rate", type=float, required=True)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("work", type=Path, help="prepare.py's folder")
    parser.add_argument("network")
    parser.add_argument("target", type=Path)
    return parser


def start_stage(args: argparse.Namespace) -> tuple[FrontOptions, Corpus]:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    options = FrontOptions(seed=args.seed)
    noises = read_noises(f"{args.work}/noise", 16000)
    return options, read_corpus(f"{args.work}/speech", noises, f"{args.work}/rooms", options)
