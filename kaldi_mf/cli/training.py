"""What mf-train-mask and mf-adapt share."""

import os
from dataclasses import dataclass

from kaldi_mf.atomic import check_writable
from kaldi_mf.frontend.options import FrontOptions
from kaldi_mf.io.clashes import refuse_clashes
from kaldi_mf.masks.neural_layers import Weights, load_weights, model_kind
from kaldi_mf.options import option
from kaldi_mf.store import load_model


@dataclass(frozen=True)
class NetworkOptions:
    noise: str = option("", "Folder of noise recordings")
    minutes: float = option(20.0, "Time allowed for the whole command", low=0.01, high=1e6)
    steps: int = option(0, "Train for this many steps instead, which is repeatable", low=0)
    online: bool = option(False, "Train the low-latency form, for streams and --online=true")
    mask_model: str = option("", "Network to start from")
    learning_rate: float = option(0.0, "Peak learning rate; 0 is a tested default", low=0, high=1)
    compile: bool = option(False, "Compile the network: a fifth faster, but needs a C++ compiler")


def check_target(target: str, data_dir: str, inputs: list[str]) -> None:
    tables = [os.path.join(data_dir, name) for name in ("utt2spk", "text", "segments")]
    refuse_clashes([f"scp:{data_dir}/wav.scp", *tables, *inputs], [target])
    check_writable(target)


def starting_weights(path: str, front: FrontOptions, online: bool) -> Weights:
    """The online form may also start from an offline network."""
    from kaldi_mf.training.network import made_causal

    model = load_model(path, front, *{model_kind(online), model_kind(False)})
    weights = load_weights(model)
    return weights if model.kind == model_kind(online) else made_causal(weights)
