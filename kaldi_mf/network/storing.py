"""Between a network in PyTorch and its model file."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch

from kaldi_mf.errors import MfError
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.network.architecture import Architecture
from kaldi_mf.network.model import MaskNetwork
from kaldi_mf.network.names import load_network, model_kind, network_path
from kaldi_mf.network.runtime import GRAPHS
from kaldi_mf.network.v1.layers import load_weights
from kaldi_mf.network.v1.trainable import V1Network, made_causal
from kaldi_mf.store import StoredModel, load_model

Network = MaskNetwork | V1Network


def from_stored(model: StoredModel, online: bool) -> Network:
    """From an offline model, the online form is only a start for training."""
    turns_online = online and model.kind != model_kind(online)
    if not model.architecture:
        weights = load_weights(model)
        return V1Network(made_causal(weights) if turns_online else weights, online)
    shapes = {
        name: array.shape for name, array in model.arrays.items() if name not in GRAPHS.values()
    }
    tensors = {name: torch.from_numpy(model.array(name, *shape)) for name, shape in shapes.items()}
    try:
        with torch.device("meta"):  # Allocates nothing that the header claims.
            network = MaskNetwork(Architecture(**model.architecture), online)
        network.load_state_dict(tensors, assign=True)
    except (TypeError, KeyError, ValueError, RuntimeError, ZeroDivisionError) as error:
        raise MfError(f"{model.path} is damaged: its weights and architecture differ") from error
    if turns_online:
        network.make_causal()
    return network


def starting_network(name: str, front: FrontOptions, online: bool) -> Network:
    """The network that --mask-model names. The online form may start from an offline file."""
    kinds = sorted({model_kind(online), model_kind(online=False)})
    return from_stored(load_model(network_path(name, online), front, *kinds), online)


def exportable_network(name: str, front: FrontOptions, online: bool) -> MaskNetwork:
    """The network that --mask-model names, which must be in PyTorch from end to end."""
    network = from_stored(load_network(name, front, online), online)
    if isinstance(network, V1Network):
        raise MfError(f"{name} is a network of release 0.1, which only the extractors can run")
    return network


def to_stored(
    network: Network,
    front: FrontOptions,
    calibration: Sequence[tuple[torch.Tensor, torch.Tensor]] = (),
) -> StoredModel:
    """The weights for PyTorch, and the graphs that run without it.

    With `calibration`, which is typical arguments of the network, the graphs work in 8 bits.
    """
    kind = model_kind(network.online)
    if isinstance(network, V1Network):
        return StoredModel(kind, front, network.arrays())
    from kaldi_mf.network.export import stored_graph
    from kaldi_mf.network.quantised import quantised

    runnable = quantised(network, calibration) if calibration else network
    arrays = {name: weight.half().numpy() for name, weight in network.state_dict().items()}
    for full, name in GRAPHS.items():
        arrays[name] = np.frombuffer(stored_graph(runnable, full), np.uint8)
    return StoredModel(kind, front, arrays, architecture=asdict(network.architecture))
