"""Training examples, read lazily. Example number i depends on i and the seed alone, so any process can make it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement, Scan
from mrirecon.core.seeding import derive_seed, generator
from mrirecon.core.settings import TrainingSettings
from mrirecon.data.formats.raw.skm_tea import ScanWithMasks
from mrirecon.data.source import Source
from mrirecon.physics.fourier import fft, last_axes, mirror, resize, root_sum_of_squares
from mrirecon.training.trainable import Example

_INTERLEAVED = 8  # prepared scans that take turns while each is reused

# Chosen by trial.
_SIZE_STEP = 8  # shrunk scans have sides that are multiples of this
_CROP_STRIDE = 8  # every eighth pixel is enough to tell the object from the background
_BACKGROUND_WEIGHT = 0.02  # added to each place's weight as the middle of a crop, so that air is drawn too


class Examples:
    """An endless series of training examples: every scan once an epoch, in a new order and with a new mask.

    Args:
        make: an example of a scan, given a number that chooses among samplings and a seed. None passes over it.
    """

    def __init__(
        self,
        selection: Sequence[tuple[Source, Sequence[int]]],
        make: Callable[[Scan, int, int], Example | None],
        settings: TrainingSettings,
        seed: int,
        *,
        augments: bool,
    ) -> None:
        self.scans = [(source, index) for source, indices in selection for index in indices]
        self.make, self.settings, self.seed, self.augments = make, settings, seed, augments

    @property
    def window(self) -> int:
        """How many drawn scans are in use at a time."""
        return _INTERLEAVED if self.settings.reuse > 1 else 1

    def draw_of(self, number: int) -> int:
        """The scan that example `number` is made from. It takes the place of the draw that lies a window before."""
        return number // (self.window * self.settings.reuse) * self.window + number % self.window

    def cut(self, whole: Example, number: int) -> Example:
        """Example `number`, from its scan."""
        example = replace(whole, seed=derive_seed("example", self.seed, number))
        return example if self.settings.crop is None else crop_example(example, self.settings.crop)

    def fixed(self, count: int) -> list[Example]:
        """The validation examples: evenly spread scans, whole and as they are."""
        chosen = [self.scans[(2 * position + 1) * len(self.scans) // (2 * count)] for position in range(count)]
        made = [
            self._example(source.read(index), position, self.seed) for position, (source, index) in enumerate(chosen)
        ]
        if not any(made):
            raise DataError("The validation slices are all empty. Choose others with training.slices.")
        return [example for example in made if example is not None]

    def drawn(self, draw: int) -> Example:
        """The example of a whole scan, for draw number `draw`."""
        epoch, position = divmod(draw, len(self.scans))
        order = torch.randperm(len(self.scans), generator=generator("order", self.seed, epoch))
        seed = derive_seed("draw", self.seed, draw)
        for offset in range(len(order)):  # an empty slice gives way to the next
            source, index = self.scans[order[(position + offset) % len(order)]]
            if example := self._example(self._read(source, index, seed), seed, seed):
                return example
        raise DataError("The training slices are all empty. Choose others with training.slices.")

    def _read(self, source: Source, index: int, seed: int) -> Scan:
        if not self.augments:
            return source.read(index)
        return augment(source.read_varied(index, seed), self.settings.zoom, generator("augment", seed))

    def _example(self, scan: Scan, choice: int, seed: int) -> Example | None:
        return self.make(scan, choice, seed) if scan.acquired.kspace.any() else None


def augment(scan: Scan, zoom: float, random: torch.Generator) -> Scan:
    """Data augmentation of a full 2D scan before it is undersampled: mirror, transpose and shrink.

    Zero-padded axes are left as they are, and a scan that stores its masks keeps their grid.
    """
    acquired = scan.acquired
    if not acquired.fully_sampled or len(acquired.shape) != 2:
        return scan
    extent = acquired.extent
    *coins, share = torch.rand(4, generator=random).tolist()
    free = [axis for axis in (-2, -1) if extent is None or (extent == extent.narrow(axis, 0, 1)).all()]

    keeps_grid = extent is not None or (isinstance(scan, ScanWithMasks) and bool(scan.masks))
    transposed = coins[0] < 0.5 and not keeps_grid

    def move(array: Tensor) -> Tensor:
        flipped = mirror(array, [axis for axis in free if coins[axis] < 0.5])
        return flipped.mT.contiguous() if transposed else flipped

    kspace = move(acquired.kspace)
    maps = None if acquired.maps is None else move(acquired.maps)
    kept = (scan.output_shape or acquired.shape)[:: -1 if transposed else 1]
    if not keeps_grid and maps is None and zoom < 1:
        factor = zoom + (1 - zoom) * share
        sizes = [max(round(size * factor / _SIZE_STEP), 1) * _SIZE_STEP for size in kspace.shape[1:]]
        kept = tuple(max(side * new // old, 1) for side, new, old in zip(kept, sizes, kspace.shape[1:], strict=True))
        kspace = resize(kspace, sizes)
    shape = tuple(kspace.shape[1:])
    mask = torch.ones(shape, dtype=torch.bool) if extent is None else extent
    moved = replace(acquired, kspace=kspace, shape=shape, mask=mask, maps=maps, calibration=None)
    # Without its name, the scan gets a new fastMRI mask each time.
    return replace(scan, acquired=moved, output_shape=kept, reference=None, name="")


def crop_example(example: Example, size: int) -> Example:
    """A random crop: a strip or patch, `size` wide along each fully sampled axis. It is an exact smaller problem."""
    measured = example.measured
    if measured.mask is None:
        return example
    mask, axes = measured.mask, last_axes(len(measured.shape))
    # The middle of the crop favours the object over the background.
    sparse = example.coil_images[(slice(None), *[slice(None, None, _CROP_STRIDE)] * len(axes))]
    brightness = root_sum_of_squares(sparse).sqrt() + _BACKGROUND_WEIGHT
    random = generator("crop", example.seed)
    cell = np.unravel_index(int(torch.multinomial(brightness.flatten(), 1, generator=random)), brightness.shape)
    centre = _CROP_STRIDE * torch.tensor(cell) + torch.randint(_CROP_STRIDE, (len(axes),), generator=random)
    region, first = [slice(None)] * len(axes), [slice(None)] * len(axes)
    for axis in axes:
        if mask.shape[axis] > size and (mask == mask.narrow(axis, 0, 1)).all():
            start = min(max(int(centre[axis]) - size // 2, 0), mask.shape[axis] - size)
            region[axis], first[axis] = slice(start, start + size), slice(size)
    part, mask = (slice(None), *region), mask[tuple(first)]
    zero_filled = example.zero_filled[part]
    cropped = Measurement(
        fft(zero_filled, axes) * mask,
        tuple(mask.shape),
        mask,
        maps=None if measured.maps is None else measured.maps[part],
        extent=None if measured.extent is None else measured.extent[tuple(first)],
    )
    place = tuple((kept.start or 0, whole) for kept, whole in zip(region, measured.shape, strict=True))
    return Example(cropped, zero_filled, example.coil_images[part], example.seed, place)
