"""Data consistency: from a method's image, or its coil images, to a result that keeps the measured samples."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from mrirecon.core.scan import Reconstruction
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.physics.series.data_term import SeriesTerm


def data_consistency(
    data: DataTerm | SeriesTerm, image: Tensor, keep_measured: bool, field: nn.Module | None = None
) -> Reconstruction:
    """Hard data consistency: the result for `image`, with the Cartesian samples put back in each coil if wanted."""
    if isinstance(data, SeriesTerm):
        frames = (data_consistency(*pair, keep_measured) for pair in zip(data.frames, image, strict=True))
        return replace(as_series(frames, len(image)), field=field)
    image, maps = image.detach(), data.measured.maps
    coil_images = data.operator.expand(image)
    if keep_measured and data.measured.mask is not None:
        coil_images = data.keep_measured(coil_images)
        image = data.operator.combine(coil_images)
    if data.measured.second_maps is not None:  # both layers, with the phase of the first
        image = torch.polar(root_sum_of_squares(image), image[0].angle())
    return Reconstruction(image, maps, coil_images, field)


def as_series(frames: Iterable[Reconstruction], count: int) -> Reconstruction:
    """The frames as one, without a second copy of all their coil images."""
    images = []
    for number, frame in enumerate(frames):
        coils = frame.of_coils()
        if not number:
            coil_images = coils.new_empty(count, *coils.shape).transpose(0, 1)
        coil_images[:, number] = coils
        images.append(frame.image)
    return Reconstruction(torch.stack(images), None if frame.maps is None else frame.maps[:, None], coil_images)


def from_coil_images(coil_images: Tensor) -> Reconstruction:
    """The result of a method that has no maps."""
    return Reconstruction(combine_without_maps(coil_images), coil_images=coil_images)
