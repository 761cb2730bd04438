#!/usr/bin/env python3
"""Train the layers for --keep=nearest and the speech detectors, with the others frozen."""

import torch
from further import finish_stage, stage_parser, start_stage

from kaldi_mf.nets.patch.model import PatchNetwork
from kaldi_mf.nets.storing import starting_network
from kaldi_mf.training.data.scenes import Casting

# Most talkers who are alone are in a room, since those are the ones that could be mistaken.
CASTINGS = Casting(0.8, turns=0.02, far_voices=0.8), Casting(0.8, turns=0.08, far_voices=0.78)
ANCESTORS_SHARE = 0.6  # Chosen on the dev sets.


def averaged(network: PatchNetwork, ancestor: PatchNetwork) -> PatchNetwork:
    """With the ancestor's shared layers, and a weighted mean of the weights that both have.

    Learning to keep quiet and held voices costs accuracy in noise. The mean keeps those voices,
    and is as accurate as the ancestor.
    """
    settings = {**network.settings, "layers": ancestor.settings["layers"]}
    mean = PatchNetwork(network.spec.online, **settings)
    weights = network.state_dict()
    for name, weight in ancestor.state_dict().items():
        weights[name] = weights[name].lerp(weight, ANCESTORS_SHARE)
    mean.load_state_dict({name: weights[name] for name in mean.state_dict()})
    return mean


def main() -> None:
    parser = stage_parser(__doc__)
    parser.add_argument("--average-with", help="first, a network that NETWORK was trained from")
    args = parser.parse_args()
    options, corpus = start_stage(args)
    torch.manual_seed(args.seed)
    network = starting_network(args.network, options, args.online)
    if args.average_with:
        network = averaged(network, starting_network(args.average_with, options, args.online))
    network.requires_grad_(False)
    for part in (network.nearest, network.speech_output):
        part.requires_grad_()
    network.trained = ("nearest_dry", "nearest_share", "nearest_speech", "speech")
    finish_stage(args, network, corpus, options, castings=CASTINGS)


if __name__ == "__main__":
    main()
