"""The fastest way to train on this CPU: bfloat16 if it has the instructions, or else float32."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from kaldi_mf.nets.base import Network, Outputs

Pair = tuple[int, int]
_CACHED_FRAMES = 1280  # A whole batch's activations in float32 do not fit in the cache.


def fastest_float() -> torch.dtype:
    """For matrix products."""
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def fast_forward(
    network: Network, log_bands: Tensor, detail: Tensor, wanted: Collection[str]
) -> Outputs:
    """What `network(log_bands, detail, wanted)` gives, on the CPU wherever the network is."""
    device = next(network.parameters()).device
    if device.type != "cpu":
        outputs = network(log_bands.to(device), detail.to(device), wanted)
        return {name: output.cpu() for name, output in outputs.items()}
    if fastest_float() == torch.bfloat16:
        with torch.autocast("cpu", torch.bfloat16):
            return network(log_bands, detail, wanted)
    examples = max(1, _CACHED_FRAMES // log_bands.shape[1])
    with _WithPatchConvolution():
        pieces = zip(log_bands.split(examples), detail.split(examples), strict=True)
        parts = [network(*piece, wanted) for piece in pieces]
    return {name: torch.cat([part[name] for part in parts]) for name in wanted}


class _PatchConvolution(torch.autograd.Function):
    """conv2d over steps × patches. oneDNN's float32 gradient for the weight is twice as slow."""

    @staticmethod
    def forward(
        saved: Any, values: Tensor, weight: Tensor, bias: Tensor, padding: Pair, dilation: Pair
    ) -> Tensor:
        saved.save_for_backward(values, weight)
        saved.geometry = ((1, 1), padding, dilation)
        return functional.conv2d(values, weight, bias, *saved.geometry)

    @staticmethod
    def backward(saved: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        values, weight = saved.saved_tensors
        _, (step_padding, patch_padding), (dilation, _) = saved.geometry
        outputs, inputs, step_taps, patch_taps = weight.shape
        of_values = None
        if saved.needs_input_grad[0]:
            wanted = (True, False, False)  # Of the values, the weight and the bias.
            of_values, _, _ = torch.ops.aten.convolution_backward(
                gradient, values, weight, None, *saved.geometry, False, (0, 0), 1, wanted
            )
        gradient = gradient.permute(0, 2, 3, 1)  # batch × steps × patches × outputs
        of_weight = weight.new_zeros(step_taps, outputs, patch_taps * inputs)
        padding = (0, 0, patch_padding, patch_padding, step_padding, step_padding)
        # One example at a time, which stays in the cache.
        for example, of_example in zip(values.permute(0, 2, 3, 1), gradient, strict=True):
            padded = functional.pad(example, padding).flatten(1)
            windows = padded.unfold(1, patch_taps * inputs, inputs).contiguous()
            for tap in range(step_taps):
                shifted = windows[tap * dilation :][: len(of_example)]
                of_weight[tap].addmm_(of_example.flatten(0, 1).T, shifted.flatten(0, 1))
        of_weight = of_weight.unflatten(2, (patch_taps, inputs)).permute(1, 3, 0, 2)
        return of_values, of_weight, gradient.sum((0, 1, 2)), None, None


class _WithPatchConvolution(TorchFunctionMode):
    """Hands it the calls of `nets.patch.layers.Convolution` that run over several patches."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is functional.conv2d and args[0].shape[2] > 1:
            values, weight, bias, _, padding, dilation = args
            return _PatchConvolution.apply(values, weight, bias, padding, dilation)
        return function(*args, **(kwargs or {}))
