"""Fields and optimiser settings that several scan-specific methods share."""

from mrirecon.networks.fields import GridField, MlpDesign, MlpField
from mrirecon.training.fit import Group, Rate


def table_three_field(
    shape: tuple[int, ...], width: int, bands: int, mixed_precision: bool, columns: bool = False
) -> MlpField:
    """The radial NeRF paper's network: seven sine layers, with the encoded input joined again after four."""
    design = MlpDesign(
        shape,
        width,
        depth=7,
        encoding="positional",
        features=bands,
        scale=max(shape) / 16,
        frequency=30,
        skip=4,
        columns=columns,
        mixed_precision=mixed_precision,
    )
    field = MlpField(design)
    field.start_at_zero()
    return field


def grid_groups(field: GridField, learning_rate: float) -> list[Group]:
    """Adam would scale every grid cell's gradient up to the same size, and so fill unsampled k-space with noise.

    An epsilon above the gradients makes it plain momentum.
    """
    decoder = [field.hidden, field.bias, field.output, field.shortcut]
    return [
        Group(field.grids.parameters(), Rate(learning_rate, final=0.02, warmup=0.03), epsilon=0.3),
        Group(decoder, Rate(learning_rate / 1000, final=0.02, warmup=0.03)),
    ]


def relaxing(done: float) -> float:
    """A factor on the regulariser that falls from 5 to 1 in the first half of a fit, which clears aliasing sooner."""
    return max(1.0, 5 ** (1 - 2 * done))
