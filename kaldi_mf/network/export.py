"""The network as an ONNX graph. docs/onnx.md describes the graphs that users export."""

import copy
import io
import warnings
from collections.abc import Mapping, Sequence

import onnx
import torch
from torch import Tensor, nn

from kaldi_mf.arrays import EPSILON
from kaldi_mf.frontend.analysis import FrontEnd
from kaldi_mf.network.architecture import FRAMES_PER_STEP, LOOKAHEAD_FRAMES
from kaldi_mf.network.bands import BANDS, BandMap
from kaldi_mf.network.channels import ChannelMap
from kaldi_mf.network.context import Context, SoFar, WholeRecording
from kaldi_mf.network.history import History
from kaldi_mf.network.model import Logits, MaskNetwork
from kaldi_mf.network.spectrum import PowerSpectrum
from kaldi_mf.network.strength import full_gains, log_gains
from kaldi_mf.network.trimming import trimmed

_OPSET = 17
_EXAMPLE_FRAMES = (38, 12)
_ODD_FRAMES = 21


def _estimate(
    network: MaskNetwork, log_bands: Tensor, detail: Tensor, history: History
) -> tuple[Logits, Tensor, Context]:
    """MaskNetwork.estimate for an even number of frames × BANDS, and the context that it used."""
    pairs = log_bands.reshape(1, -1, FRAMES_PER_STEP, BANDS)
    steps = torch.arange(pairs.shape[1])
    context = SoFar(steps, history) if network.online else WholeRecording(steps, None)
    return *network.estimate(pairs, detail, context), context


def _chunk_log_gains(
    network: MaskNetwork, log_bands: Tensor, detail: Tensor, strength: Tensor, history: History
) -> Tensor:
    """An even number of frames × BANDS, in and out."""
    logits, power, context = _estimate(network, log_bands, detail, history)
    return log_gains(logits, power, strength, context).reshape(-1, BANDS)


class _FullGains(nn.Module):
    """_Gains at strength 1. With no gentle mask it has a sixth fewer nodes."""

    def __init__(self, network: MaskNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, log_bands: Tensor, detail: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        history = History(states)
        logits, _, _ = _estimate(self.network, log_bands, detail, history)
        return full_gains(logits).reshape(-1, BANDS), *history.later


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
            log_mel = history.delayed(log_mel[None], LOOKAHEAD_FRAMES)[0]
            log_bands = history.delayed(log_bands[None], LOOKAHEAD_FRAMES)[0]
        else:
            frames = log_bands.shape[0]
            even = torch.cat([log_bands, log_bands[-1:]])[: frames + frames % FRAMES_PER_STEP]
            gains = _chunk_log_gains(self.network, even, detail, strength, history)[:frames]
        log_mask = self.channels.log_mask(log_bands, gains)
        return log_mel + log_mask / self.channels.exponent, log_mask.exp(), *history.later


def _traced(
    module: nn.Module, examples: Sequence[Mapping[str, Tensor]], outputs: list[str]
) -> bytes:
    """The first input and the outputs have any length, as in the examples. The states follow."""
    module = copy.deepcopy(module).eval()
    inputs = examples[0]
    with torch.no_grad():
        states = module(*inputs.values())[len(outputs) :]
    named_states = {f"state_{number}": state for number, state in enumerate(states)}
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The tracer warns of shapes that are indeed constant.
        torch.onnx.export(
            module,
            (*inputs.values(), *states),
            file,  # type: ignore[arg-type]
            input_names=[*inputs, *named_states],
            output_names=[*outputs, *(f"next_{name}" for name in named_states)],
            dynamic_axes={next(iter(inputs)): {0: "length"}},
            opset_version=_OPSET,
            do_constant_folding=False,
            autograd_inlining=False,
            dynamo=False,
        )
    feeds = [
        {name: value.numpy() for name, value in {**example, **named_states}.items()}
        for example in examples
    ]
    return trimmed(onnx.load_from_string(file.getvalue()), feeds).SerializeToString()


def stored_graph(network: MaskNetwork, full: bool) -> bytes:
    """For a model file: from log_bands, detail and, unless `full`, strength to gains on power."""
    settings = {"detail": torch.ones(BANDS)} | ({} if full else {"strength": torch.ones(1)})
    examples = [{"log_bands": torch.zeros(frames, BANDS)} | settings for frames in _EXAMPLE_FRAMES]
    return _traced(_FullGains(network) if full else _Gains(network), examples, ["gains"])


def standalone_graph(network: MaskNetwork, front: FrontEnd, from_audio: bool) -> bytes:
    """With its front end inside, and only ONNX's standard operators."""
    options = front.options

    def example(frames: int) -> Mapping[str, Tensor]:
        samples = (frames - 1) * options.window_shift + options.window_size
        noisy = {"samples": torch.zeros(samples)}
        if not from_audio:
            noisy = {"log_mel": torch.zeros(frames, options.num_mel_bins)}
        return noisy | {"strength": torch.ones(1)}

    lengths = _EXAMPLE_FRAMES if network.online else (*_EXAMPLE_FRAMES, _ODD_FRAMES)
    module = _Features(network, front, from_audio)
    return _traced(module, list(map(example, lengths)), ["enhanced", "mask"])
