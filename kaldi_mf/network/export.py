"""The network as an ONNX graph. docs/onnx.md describes the graphs that users export."""

import copy
import io
import warnings
from collections.abc import Mapping

import onnx
import torch
from onnx.external_data_helper import set_external_data
from torch import Tensor, nn

from kaldi_mf.frontend.analysis import EPSILON, FrontEnd
from kaldi_mf.network.architecture import FRAMES_PER_STEP, LOOKAHEAD_FRAMES
from kaldi_mf.network.bands import BANDS, BandMap
from kaldi_mf.network.channels import ChannelMap
from kaldi_mf.network.context import SoFar, WholeRecording
from kaldi_mf.network.history import History
from kaldi_mf.network.model import MaskNetwork, to_frames, to_pairs
from kaldi_mf.network.spectrum import PowerSpectrum
from kaldi_mf.network.strength import log_gains

_OPSET = 17
_EXAMPLE_FRAMES = 38


def _chunk_log_gains(
    network: MaskNetwork, log_bands: Tensor, detail: Tensor, strength: Tensor, history: History
) -> Tensor:
    """An even number of frames x BANDS, in and out."""
    pairs = to_pairs(log_bands[None])
    steps = torch.arange(pairs.shape[2])
    context = SoFar(steps, history) if network.online else WholeRecording(steps, None)
    logits, power = network.estimate(pairs, detail, context)
    return to_frames(log_gains(logits, power, strength, context))[0]


class _Gains(nn.Module):
    """What the package itself runs. It serves every front end, so it starts from the bands."""

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(
        self, log_bands: Tensor, detail: Tensor, strength: Tensor, *states: Tensor
    ) -> tuple[Tensor, ...]:
        history = History(states)
        gains = _chunk_log_gains(self.network, log_bands, detail, strength, history).exp()
        return gains, *history.later


class _Features(nn.Module):
    """For one front end: from samples or noisy log-Mel to enhanced log-Mel and its mask."""

    filters: Tensor

    def __init__(self, network: MaskNetwork, front: FrontEnd, from_audio: bool) -> None:
        super().__init__()
        self.network = network
        self.channels = ChannelMap(BandMap(front, coarse=not from_audio))
        self.spectrum = PowerSpectrum(front) if from_audio else None
        self.register_buffer("filters", torch.from_numpy(front.filters))

    def forward(self, noisy: Tensor, strength: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        log_mel = observed = noisy
        if self.spectrum:
            observed = self.spectrum(noisy)
            filtered = observed if self.channels.exponent == 1 else observed.sqrt()
            log_mel = (filtered @ self.filters).clamp(min=float(EPSILON)).log()
        log_bands = self.channels.log_bands(observed)
        history = History(states)
        detail = self.channels.detail
        if self.network.online:
            gains = _chunk_log_gains(self.network, log_bands, detail, strength, history)
            log_mel = history.delayed(log_mel[None, None], LOOKAHEAD_FRAMES)[0, 0]
            log_bands = history.delayed(log_bands[None, None], LOOKAHEAD_FRAMES)[0, 0]
        else:
            frames = log_bands.shape[0]
            even = torch.cat([log_bands, log_bands[-1:]])[: frames + frames % FRAMES_PER_STEP]
            gains = _chunk_log_gains(self.network, even, detail, strength, history)[:frames]
        log_mask = self.channels.log_mask(log_bands, gains)
        return log_mel + log_mask / self.channels.exponent, log_mask.exp(), *history.later


def _traced(module: nn.Module, inputs: Mapping[str, Tensor], outputs: list[str]) -> onnx.ModelProto:
    """The first input and the outputs have any length. The states follow them."""
    module = copy.deepcopy(module).eval()
    with torch.no_grad():
        states = module(*inputs.values())[len(outputs) :]
    lengths = {next(iter(inputs)): {0: "length"}} | {name: {0: "frames"} for name in outputs}
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tracer warns of shapes that are indeed constant.
        torch.onnx.export(
            module,
            (*inputs.values(), *states),
            file,  # type: ignore[arg-type]
            input_names=[*inputs, *(f"state_{n}" for n in range(len(states)))],
            output_names=[*outputs, *(f"next_state_{n}" for n in range(len(states)))],
            dynamic_axes=lengths,
            opset_version=_OPSET,
            do_constant_folding=False,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())


def weightless_graph(network: MaskNetwork) -> bytes:
    """For a model file: each weight is left out, to be supplied under its PyTorch name."""
    inputs = {
        "log_bands": torch.zeros(_EXAMPLE_FRAMES, BANDS),
        "detail": torch.ones(BANDS),
        "strength": torch.ones(1),
    }
    # A new one, because the exporter would merge weights that happen to be equal.
    stand_in = MaskNetwork(network.architecture, network.online)
    for parameter in stand_in.parameters():
        nn.init.normal_(parameter, std=0.01)
    model = _traced(_Gains(stand_in), inputs, ["gains"])
    names = {f"network.{name}": name for name in network.state_dict()}
    for node in model.graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
    for weight in model.graph.initializer:
        weight.name = names[weight.name]
        set_external_data(weight, location="weights")
        weight.ClearField("raw_data")
    return model.SerializeToString()


def standalone_graph(network: MaskNetwork, front: FrontEnd, from_audio: bool) -> bytes:
    """With its weights and its front end inside."""
    options = front.options
    if from_audio:
        length = (_EXAMPLE_FRAMES - 1) * options.window_shift + options.window_size
        inputs = {"samples": torch.zeros(length)}
    else:
        inputs = {"log_mel": torch.zeros(_EXAMPLE_FRAMES, options.num_mel_bins)}
    module = _Features(network, front, from_audio)
    model = _traced(module, inputs | {"strength": torch.ones(1)}, ["enhanced", "mask"])
    return model.SerializeToString()
