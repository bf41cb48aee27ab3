"""The gradient of an MLP's squared error, written out. On batches of a thousand pixels autograd's books cost as much
as a third of the arithmetic.
"""

import torch
from torch import Tensor, nn

from mrirecon.networks.fields import Mlp, MlpField
from mrirecon.precision import mixed_precision


@torch.no_grad()
def backpropagate(field: MlpField, inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """Set each parameter's `grad` to that of ½ Σ weights · |field - targets|², and return the field's values.

    Shapes: `inputs` are encoded, `(point, feature)`, and `weights` is `(point, 1)`. `targets` and the result are
    `(point, 2 · output)`: the real parts, then the imaginary ones.
    """
    pairs = zip(field.networks, targets.chunk(len(field.networks), 1), strict=True)
    return torch.cat([_through(network, inputs, part, weights) for network, part in pairs], 1)  # type: ignore[arg-type]


def _through(network: Mlp, inputs: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    design, values = network.design, inputs
    sine = design.activation == "sine"
    factor = design.frequency if sine else 1.0
    passed: list[tuple[nn.Linear, Tensor, Tensor]] = []
    for index, layer in enumerate(network.hidden):
        assert isinstance(layer, nn.Linear)
        if index == design.skip:
            values = torch.cat([values, inputs.to(values)], 1)
        with mixed_precision(inputs.device, design.mixed_precision and values.shape[1] > 3):
            sums = torch.addmm(layer.bias, values, layer.weight.T, beta=factor, alpha=factor)
        passed.append((layer, values, sums))
        values = sums.sin() if sine else sums.relu_()
    outputs = torch.addmm(network.output.bias, values.float(), network.output.weight.T)
    error = (outputs - targets).mul_(weights)
    network.output.weight.grad, network.output.bias.grad = error.T @ values.float(), error.sum(0)
    error = error @ network.output.weight
    for layer, values, sums in reversed(passed):
        error = (sums.cos_() if sine else sums.sign()).mul_(error)
        layer.weight.grad = (error.T @ values.to(error)).float().mul_(factor)
        layer.bias.grad = error.sum(0).float().mul_(factor)
        if layer is not network.hidden[0]:
            error = error @ (layer.weight[:, : design.width] * factor).to(error)
    return outputs
