"""Backpropagation of an MLP's squared error, by hand. On batches of a thousand pixels autograd's books cost as much
as a third of the arithmetic. A field's networks go through as one batch of matrices, which gives each its own core.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrirecon.core.precision import mixed_precision
from mrirecon.networks.fields import MlpField
from mrirecon.networks.tiles import TiledField

_TILES_IN_CACHE = 32  # for each thread


@torch.no_grad()
def backpropagate(field: MlpField, inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Set each parameter's `grad` to that of ½ Σ weights · |field - targets|², and return the field's values.

    Shapes: `inputs` are encoded, `(point, feature)`, and `weights` is `(point, 1)`. `targets` and the result are
    `(point, 2 · output)`: the real parts, then the imaginary ones.
    """
    design, count = field.design, len(field.networks)
    sine = design.activation == "sine"
    factor = design.frequency if sine else 1.0
    *hidden, output = field.layers
    values = inputs = inputs.expand(count, -1, -1)
    passed = []
    for index, layers in enumerate(hidden):
        if index == design.skip:
            values = torch.cat([values, inputs.to(values)], 2)
        matrix, bias = _stacked(layers, factor)
        with mixed_precision(inputs.device, design.mixed_precision and values.shape[2] > 3):
            sums = torch.baddbmm(bias, values, matrix.mT)
        passed.append((layers, matrix, values, sums))
        values = sums.sin() if sine else sums.relu_()
    matrix, bias = _stacked(output, 1.0)
    outputs = torch.baddbmm(bias, values.float(), matrix.mT)
    error = (outputs - (targets.unflatten(1, (count, -1)).transpose(0, 1) if design.separate else targets)).mul_(
        weights
    )
    _set_gradients(output, error, values, 1.0)
    error = error * matrix if matrix.shape[1] == 1 else error @ matrix
    for layers, matrix, values, sums in reversed(passed):
        error = (sums.cos_() if sine else sums.sign()).mul_(error)
        _set_gradients(layers, error, values, factor)
        if layers is not hidden[0]:
            error = error @ matrix[..., : design.width].to(error)
    return outputs.transpose(0, 1).flatten(1) if design.separate else outputs.mean(0)


@torch.no_grad()
def backpropagate_tiles(field: TiledField, places: Tensor, targets: Tensor) -> Tensor:
    """The same for tiles: `places` are `(point, 2)` within each, and `targets` and the result `(tile, point, 2)`."""
    matrices, biases = list(field.matrices), list(field.biases)
    gradients = [[torch.empty_like(item) for item in group] for group in (matrices, biases)]
    outputs, at_once = (
        torch.empty_like(targets),
        _TILES_IN_CACHE * torch.get_num_threads() if targets.is_cpu else len(targets),
    )
    for part in (slice(start, start + at_once) for start in range(0, len(targets), at_once)):
        values, slopes = [places.expand(len(targets[part]), -1, -1)], []
        for matrix, bias in zip(matrices[:-1], biases[:-1], strict=True):
            sums = torch.baddbmm(bias[part], values[-1], matrix[part])
            values.append(sums.sin() if field.design.activation == "sine" else sums.relu())
            slopes.append(sums.cos_() if field.design.activation == "sine" else values[-1].sign())
        gain = field.design.gain
        torch.baddbmm(biases[-1][part], values[-1], matrices[-1][part], beta=gain, alpha=gain, out=outputs[part])
        error = (outputs[part] - targets[part]).mul_(gain)
        for layer in reversed(range(len(matrices))):
            torch.bmm(values[layer].mT, error, out=gradients[0][layer][part])
            torch.sum(error, 1, keepdim=True, out=gradients[1][layer][part])
            error = torch.bmm(error, matrices[layer][part].mT).mul_(slopes[layer - 1]) if layer else error
    for parameter, gradient in zip([*matrices, *biases], [*gradients[0], *gradients[1]], strict=True):
        parameter.grad = gradient
    return outputs


def _stacked(layers: Sequence[nn.Linear], factor: float) -> tuple[Tensor, Tensor]:
    matrix, bias = torch.stack([layer.weight for layer in layers]), torch.stack([layer.bias for layer in layers])
    return matrix.mul_(factor), bias.mul_(factor)[:, None]


def _set_gradients(layers: Sequence[nn.Linear], error: Tensor, values: Tensor, factor: float) -> None:
    matrices, biases = (error.mT @ values.to(error)).float().mul_(factor), error.sum(1).float().mul_(factor)
    for layer, matrix, bias in zip(layers, matrices, biases, strict=True):
        layer.weight.grad, layer.bias.grad = matrix, bias
