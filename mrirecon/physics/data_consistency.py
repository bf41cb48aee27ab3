"""Data consistency: from a method's image, or its coil images, to a result that keeps the measured samples."""

import torch
from torch import Tensor, nn

from mrirecon.core.scan import Reconstruction
from mrirecon.physics.coils.maps import combine_without_maps
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm


def data_consistency(
    data: DataTerm, image: Tensor, keep_measured: bool, field: nn.Module | None = None
) -> Reconstruction:
    """Hard data consistency: the result for `image`, with the Cartesian samples put back in each coil if wanted."""
    image, maps = image.detach(), data.measured.maps
    coil_images = data.operator.expand(image)
    if keep_measured and data.measured.mask is not None:
        coil_images = data.keep_measured(coil_images)
        image = data.operator.combine(coil_images)
    if data.measured.second_maps is not None:  # both layers, with the phase of the first
        image = torch.polar(root_sum_of_squares(image), image[0].angle())
    return Reconstruction(image, maps, coil_images, field)


def from_coil_images(coil_images: Tensor) -> Reconstruction:
    """The result of a method that has no maps."""
    return Reconstruction(combine_without_maps(coil_images), coil_images=coil_images)
