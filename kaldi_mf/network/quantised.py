"""The network's products in 8 bits, with fixed scales, as operators of ONNX Runtime.

Residuals, means, and the first and last layers stay in float32. The modules here also run in
PyTorch, slowly, and give what the operators will.
"""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from kaldi_mf.network.architecture import BYTE_ZERO
from kaldi_mf.network.context import Context
from kaldi_mf.network.layers import Block, Convolution, FullBand, Summary
from kaldi_mf.network.model import MaskNetwork
from kaldi_mf.network.probing import convolution_inputs

# Not 127: without VNNI, x86 adds two products in 16 bits, and larger weights could overflow that.
_LARGEST_WEIGHT = 63
_CLIPPED_SHARE = 1e-4  # Of a layer's inputs. Covering the rarest too would coarsen all the rest.
_LEAST_SCALE = 1e-6


def _constant(graph: Any, value: float, kind: torch.dtype) -> Any:
    return graph.op("Constant", value_t=torch.tensor(value, dtype=kind))


def _typed(outputs: Any, like: Any) -> Any:
    """Tells the exporter, which knows only standard operators, what one of the others gives."""
    return outputs.setType(like.type().with_sizes([1, None, None, None]))


class _Quantise(torch.autograd.Function):
    @staticmethod
    def forward(_: Any, values: Tensor, scale: Tensor) -> Tensor:
        return ((values / scale).round() + BYTE_ZERO).clamp(0, 255).to(torch.uint8)

    @staticmethod
    def symbolic(graph: Any, values: Any, scale: Any) -> Any:
        return graph.op("QuantizeLinear", values, scale, _constant(graph, BYTE_ZERO, torch.uint8))


class _Product(torch.autograd.Function):
    """From bytes to floats. `weight` is inputs × outputs, with a scale for each output."""

    @staticmethod
    def forward(
        _: Any, values: Tensor, weight: Tensor, scales: Tensor, bias: Tensor, zero: int
    ) -> Tensor:
        return (values.float() - zero) @ weight.float() * scales + bias

    @staticmethod
    def symbolic(graph: Any, values: Any, weight: Any, scales: Any, bias: Any, zero: int) -> Any:
        one = _constant(graph, 1, torch.float32)
        zeros = _constant(graph, zero, torch.uint8), _constant(graph, 0, torch.int8)
        name = "com.microsoft::MatMulIntegerToFloat"
        return _typed(graph.op(name, values, weight, one, scales, *zeros, bias), bias)


class _RectifiedConvolution(torch.autograd.Function):
    """From bytes to bytes whose zero is 0, so that clipping them is the rectifier."""

    @staticmethod
    def forward(
        _: Any,
        values: Tensor,
        weight: Tensor,
        scales: Tensor,
        bias: Tensor,
        padding: tuple[int, int],
        dilation: int,
    ) -> Tensor:
        centred = values.permute(0, 3, 1, 2).float() - BYTE_ZERO
        sums = functional.conv2d(centred, weight.float(), bias.float(), 1, padding, (dilation, 1))
        return (sums.permute(0, 2, 3, 1) * scales).round().clamp(0, 255).to(torch.uint8)

    @staticmethod
    def symbolic(
        graph: Any,
        values: Any,
        weight: Any,
        scales: Any,
        bias: Any,
        padding: tuple[int, int],
        dilation: int,
    ) -> Any:
        one = _constant(graph, 1, torch.float32)
        outputs = graph.op(
            "com.microsoft::QLinearConv",
            *(values, one, _constant(graph, BYTE_ZERO, torch.uint8)),
            *(weight, scales, _constant(graph, 0, torch.int8)),
            *(one, _constant(graph, 0, torch.uint8), bias),
            channels_last_i=1,
            pads_i=[*padding, *padding],
            dilations_i=[dilation, 1],
        )
        return _typed(outputs, values)


def _rounded(weight: Tensor) -> tuple[Tensor, Tensor]:
    """A matrix of outputs × inputs as small integers, and the scale of each row."""
    scales = (weight.abs().amax(1) / _LARGEST_WEIGHT).clamp(min=_LEAST_SCALE**2)
    return (weight / scales[:, None]).round().to(torch.int8), scales


def _signed_scale(inputs: Tensor) -> Tensor:
    sizes = inputs.abs().flatten()
    largest = sizes.topk(1 + int(_CLIPPED_SHARE * len(sizes))).values[-1]
    return (largest / (BYTE_ZERO - 1)).clamp(min=_LEAST_SCALE)


class _ByteProduct(nn.Module):
    """A 1 × 1 convolution of bytes, in which each channel has its `input_scale`."""

    def __init__(self, layer: Convolution, input_scale: Tensor, zero: int) -> None:
        super().__init__()
        weight, scales = _rounded(layer.weight * input_scale)
        self.weight = nn.Buffer(weight.T.contiguous())
        self.scales = nn.Buffer(scales)
        self.bias = nn.Buffer(layer.bias.clone())
        self.zero = zero

    def forward(self, values: Tensor) -> Tensor:
        return _Product.apply(values, self.weight, self.scales, self.bias, self.zero)


class _ByteLinear(nn.Module):
    """Stands in for a 1 × 1 convolution. `inputs` is a sample of them, rows × channels."""

    def __init__(self, layer: Convolution, inputs: Tensor) -> None:
        super().__init__()
        self.scale = nn.Buffer(_signed_scale(inputs))
        self.product = _ByteProduct(layer, self.scale, BYTE_ZERO)

    def forward(self, values: Tensor) -> Tensor:
        return self.product(_Quantise.apply(values, self.scale))


class _ByteBlock(nn.Module):
    """Stands in for a Block. `inputs` and `hidden` are samples of those, rows × channels."""

    def __init__(self, block: Block, inputs: Tensor, hidden: Tensor) -> None:
        super().__init__()
        self.dilation = block.dilation
        self.centred = block.centred
        self.scale = nn.Buffer(_signed_scale(inputs))
        # A channel that the sample hardly woke may yet speak, so none gets a tiny range.
        peaks = hidden.amax(0)
        hidden_scales = (peaks.clamp(min=peaks.median() / 2) / 255).clamp(min=_LEAST_SCALE)
        weight, sum_scales = _rounded(block.expand.weight * self.scale)
        self.weight = nn.Buffer(weight.view(block.expand.shape).permute(0, 3, 1, 2).contiguous())
        self.scales = nn.Buffer(sum_scales / hidden_scales)
        bias = (block.expand.bias / sum_scales).round().clamp(-(2**30), 2**30)
        self.bias = nn.Buffer(bias.to(torch.int32))
        self.patch_padding = block.expand.shape[2] // 2
        self.project = _ByteProduct(block.project, hidden_scales, zero=0)

    def forward(self, values: Tensor, context: Context) -> Tensor:
        window, time_padding = context.window(_Quantise.apply(values, self.scale), self.dilation)
        padding = (time_padding, self.patch_padding)
        hidden = _RectifiedConvolution.apply(
            window, self.weight, self.scales, self.bias, padding, self.dilation
        )
        residual = context.delayed(values, self.dilation) if self.centred else values
        return residual + self.project(hidden)


@torch.no_grad()
def quantised(network: MaskNetwork, batches: Iterable[tuple[Tensor, Tensor]]) -> MaskNetwork:
    """A copy for export, with scales that fit the `batches`, which are arguments of `network`."""
    network = copy.deepcopy(network).eval()
    inputs = convolution_inputs(network, batches)
    for parent in list(network.modules()):
        for name, layer in list(parent.named_children()):
            if isinstance(layer, Block):
                byte_block = _ByteBlock(layer, inputs[layer.expand], inputs[layer.project])
                setattr(parent, name, byte_block)
            elif isinstance(layer, Convolution) and isinstance(parent, Summary | FullBand):
                setattr(parent, name, _ByteLinear(layer, inputs[layer]))
    return network
