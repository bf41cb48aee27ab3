"""The multiresolution hash encoding (Müller et al., 2022) with a small MLP, in plain torch."""

from dataclasses import dataclass

from torch import nn

from mrirecon.core.kinds import Count

_PRIMES = (1, 2654435761, 805459861)


@dataclass(frozen=True)
class HashGridSettings:
    """`network=hash_grid`. A level that fits into its table is dense, and has no collisions."""

    levels: Count = 8
    features: Count = 2
    log2_table_size: Count = 19
    coarsest: Count = 16
    finest: Count | None = None
    width: Count = 32
    layers: Count = 1

    def __call__(self, inputs: int, outputs: int, shape: tuple[int, ...]) -> nn.Module:
        raise NotImplementedError
