"""Training examples, read lazily. Example number i depends on i and the seed alone, so any process can make it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Measurement, Sampled, Scan
from mrirecon.core.seeding import derive_seed, generator
from mrirecon.core.settings import CorrectionSettings, TrainingSettings
from mrirecon.corrections.planes import is_air, plane_at, separable_axis
from mrirecon.corrections.sources import CorrectedSource
from mrirecon.corrections.stage import Stage
from mrirecon.data.source import Selection, Source
from mrirecon.physics.fourier import fft, last_axes, mirror, resize, root_sum_of_squares
from mrirecon.physics.preparation import Prepared
from mrirecon.sampling.base import Sampling
from mrirecon.training.trainable import Example

_INTERLEAVED = 8  # prepared scans that take turns while each is reused

# Chosen by trial.
_PLANE_SPAN = 0.7  # the middle of a volume, from which planes are drawn
_SIZE_STEP = 8  # shrunk scans have sides that are multiples of this
_CROP_STRIDE = 8  # every eighth pixel is enough to tell the object from the background
_BACKGROUND_WEIGHT = 0.02  # added to each place's weight as the middle of a crop, so that air is drawn too


class Examples:
    """An endless series: every scan once an epoch, in a new order and with a new mask.

    Args:
        samplings: each example is undersampled with one of these.
        prepare: checks, normalises and calibrates a measurement.
        make: makes an example of a scan, in place of those two.
        without_truth: whether each scan keeps one set of samples, as in an archive, and nothing else of it is used.
    """

    def __init__(
        self,
        selection: Selection,
        samplings: Sequence[Sampling],
        prepare: Callable[[Measurement], Prepared],
        settings: TrainingSettings,
        seed: int,
        stage: Stage | None = None,
        make: Callable[[Scan, int], Example | None] | None = None,
        without_truth: bool = False,
    ) -> None:
        self.make, self.without_truth = make, without_truth
        self.stage = stage or Stage(CorrectionSettings(auto=False))
        corrected = [(CorrectedSource(source, self.stage.settings), indices) for source, indices in selection]
        self.scans = [(source, index) for source, indices in corrected for index in indices]
        self.samplings, self.prepare, self.settings, self.seed = samplings, prepare, settings, seed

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
        """For validation: evenly spread scans, whole and as they are."""
        in_planes = self.without_truth and separable_axis(self.scans[0][0].read(self.scans[0][1])) is not None
        count = count if in_planes else min(count, len(self.scans))
        chosen = [self.scans[(2 * position + 1) * len(self.scans) // (2 * count)] for position in range(count)]
        made = [
            self._example(source.read(index), position, self.seed) for position, (source, index) in enumerate(chosen)
        ]
        if not any(made):
            raise DataError("The validation slices are all empty. Choose others with training.slices.")
        return [example for example in made if example is not None]

    def drawn(self, draw: int) -> Example:
        """A whole scan."""
        epoch, position = divmod(draw, len(self.scans))
        order = torch.randperm(len(self.scans), generator=generator("order", self.seed, epoch))
        seed = derive_seed("draw", self.seed, draw)
        for offset in range(len(order)):  # an empty slice gives way to the next
            source, index = self.scans[order[(position + offset) % len(order)]]
            if example := self._example(self._read(source, index, seed), seed, seed):
                return example
        raise DataError("The training slices are all empty. Choose others with training.slices.")

    def _read(self, source: Source, index: int, seed: int) -> Scan:
        if not self.settings.augment or self.without_truth:
            return source.read(index)
        return augment(source.read_varied(index, seed), self.settings.zoom, generator("augment", seed))

    def _example(self, scan: Scan, choice: int, seed: int) -> Example | None:
        if not scan.acquired.kspace.any():
            return None
        if self.make is not None:
            if not scan.acquired.fully_sampled or len(scan.acquired.shape) != 2:
                raise DataError(
                    f"{scan.name} is no fully sampled 2D scan. To adapt to such scans, use method=auto_adapt."
                )
            return self.make(scan, derive_seed(seed, choice))
        scan = replace(scan, reference=torch.zeros(()))  # training has no use for one, so none is computed
        sampling = self.samplings[choice % len(self.samplings)]
        if self.without_truth:
            return self._as_archived(scan, choice)
        sample = partial(sampling.apply, seed=seed, noise_seed=derive_seed(seed, choice))
        sampled = self.stage(sample(scan), scan, sample).sampled
        if sampled.coil_images is None:
            raise DataError(f"{scan.name} has no full scan to train towards. Train on fully sampled scans.")
        prepared = self.prepare(sampled.measured)
        return Example(prepared.measured, prepared.zero_filled, prepared.alike(sampled.coil_images), choice)

    def _as_archived(self, scan: Scan, choice: int) -> Example | None:
        """Of a Cartesian volume, a plane across its readout."""
        if (axis := separable_axis(scan)) is not None:
            scan = plane_at(
                scan, axis, _PLANE_SPAN * (float(torch.rand((), generator=generator("plane", choice))) - 0.5)
            )
        noise_seed = derive_seed(self.seed, float(scan.acquired.kspace.abs().max()))
        measured = self.samplings[0].apply(scan, self.seed, noise_seed).measured
        if axis is not None and is_air(measured):
            return None
        prepared = self.prepare(replace(self.stage, of_plane=axis is not None)(Sampled(measured)).sampled.measured)
        return Example(prepared.measured, prepared.zero_filled, prepared.zero_filled, choice)


def augment(scan: Scan, zoom: float, random: torch.Generator) -> Scan:
    """Mirror, transpose and shrink a full 2D scan before it is undersampled. Zero-padded axes are left as they are."""
    acquired = scan.acquired
    if not acquired.fully_sampled or len(acquired.shape) != 2:
        return scan
    extent = acquired.extent
    *coins, share = torch.rand(4, generator=random).tolist()
    free = [axis for axis in (-2, -1) if extent is None or (extent == extent.narrow(axis, 0, 1)).all()]

    transposed = coins[0] < 0.5 and extent is None

    def move(array: Tensor) -> Tensor:
        flipped = mirror(array, [axis for axis in free if coins[axis] < 0.5])
        return flipped.mT.contiguous() if transposed else flipped

    kspace = move(acquired.kspace)
    maps = None if acquired.maps is None else move(acquired.maps)
    kept = (scan.output_shape or acquired.shape)[:: -1 if transposed else 1]
    if extent is None and maps is None and zoom < 1:
        factor = zoom + (1 - zoom) * share
        sizes = [max(round(size * factor / _SIZE_STEP), 1) * _SIZE_STEP for size in kspace.shape[1:]]
        kept = tuple(max(side * new // old, 1) for side, new, old in zip(kept, sizes, kspace.shape[1:], strict=True))
        kspace = resize(kspace, sizes)
    shape = tuple(kspace.shape[1:])
    mask = torch.ones(shape, dtype=torch.bool) if extent is None else extent
    moved = Measurement(kspace, shape, mask, maps=maps, extent=extent)
    # Without its name, the scan gets a new fastMRI mask each time.
    return Scan(moved, kept, noise=scan.noise, readout_axis=scan.readout_axis)


def crop_example(example: Example, size: int) -> Example:
    """A strip, or patch, that is `size` wide along each fully sampled axis. It is an exact smaller problem."""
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
