import torch
from torch import nn

from mrirecon.experiments.cost import TensorMemory, cost


class Attending:
    def reconstruct(self, measured, progress):
        tokens = nn.functional.conv2d(measured, torch.ones(4, 2, 3, 3)).flatten(2).mT[None]
        return nn.functional.scaled_dot_product_attention(tokens, tokens, tokens)


def test_multiply_adds_of_a_convolution_and_attention():
    tokens = 6 * 6
    expected = tokens * 4 * 2 * 9 + 2 * tokens * tokens * 4
    assert round(cost(Attending(), torch.ones(1, 2, 8, 8))["giga_multiply_adds"] * 1e9) == expected


def test_memory_is_the_peak_of_what_is_alive():
    with TensorMemory() as memory:
        values = torch.ones(1000)
        for _ in range(5):
            values = (values + 1).view(10, 100).mul_(2)
    assert memory.peak == 2 * 4000
