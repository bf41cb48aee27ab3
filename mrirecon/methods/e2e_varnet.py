"""E2E-VarNet (Sriram et al., 2020), which also takes the weights of fastMRI's own `VarNet`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.core.errors import CalibrationError
from mrirecon.core.kinds import Count, Levels
from mrirecon.core.method import Needs
from mrirecon.core.precision import without_autocast
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.networks.e2e_varnet import E2eVarNet
from mrirecon.physics.coils.calibration import calibration_region
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm
from mrirecon.training.trainable import Example, Trainable

_WINDOW, _STABILISERS = 7, (0.01, 0.03)  # of SSIM
_SIZES = ("cascades", "width", "pools", "maps_width", "maps_pools", "neutral_start")
_WHOLE_LINE = 0.9  # the share of a line that held-out samples may leave


@dataclass(frozen=True)
class E2eVarNetMethod(Trainable):
    """Cascades of U-Nets in k-space with learned coil maps, trained on the SSIM of the root sum of squares."""

    needs: ClassVar[Needs] = Needs(sampling="cartesian", maps=False, volumes=False)
    free_settings: ClassVar[tuple[str, ...]] = ("keep_measured",)
    stored_settings: ClassVar[tuple[str, ...]] = _SIZES

    cascades: Count
    width: Count
    pools: Levels
    maps_width: Count
    maps_pools: Levels
    neutral_start: bool
    keep_measured: bool

    def network(self, coils: int) -> E2eVarNet:
        return E2eVarNet(*(getattr(self, key) for key in _SIZES))

    def loss(self, network: nn.Module, batch: Sequence[Example]) -> Tensor:
        losses = []
        for example in batch:
            found, kept = _coil_images(network, example.measured), example.measured.crop or example.measured.shape
            magnitude = (torch.view_as_real(found).square().sum((0, -1)) + 1e-12).sqrt()
            pair = (crop_like_fastmri(item, kept) for item in (magnitude, root_sum_of_squares(example.coil_images)))
            losses.append(1 - structural_similarity(*pair))
        return torch.stack(losses).mean()

    def predict(self, network: nn.Module, measured: Measurement) -> Reconstruction:
        found = _coil_images(network, measured)
        return from_coil_images(DataTerm(measured).keep_measured(found) if self.keep_measured else found)

    def part_size(self, wanted: int | None, device: torch.device) -> int:
        return 1


def _coil_images(network: nn.Module, measured: Measurement) -> Tensor:
    """fastMRI's lines run along y, so a scan whose lines run along x is transposed for the network."""
    assert measured.mask is not None
    kspace, mask = measured.kspace, measured.mask
    lines = kspace if measured.calibration is None else measured.calibration
    taken = mask if measured.calibration is None else (lines != 0).any(0)
    if transposed := bool((mask & mask.roll(1, 1)).sum() > (mask & mask.roll(1, 0)).sum()):
        kspace, mask, lines, taken = (item.mT for item in (kspace, mask, lines, taken))
    found = network(kspace, mask, lines * _centre(taken))
    return found.mT if transposed else found


def _centre(mask: Tensor) -> Tensor:
    """The ACS: as many whole lines on each side as fastMRI takes, or else the box in the middle of a Poisson disc."""
    counts, middle = mask.sum(0).cpu(), mask.shape[1] // 2
    centre, whole = torch.zeros_like(mask), counts >= _WHOLE_LINE * mask.any(1).sum().cpu()
    if whole[middle]:
        reach = min(int(side.cumprod(0).sum()) for side in (whole[:middle].flip(0), whole[middle:]))
        start = (len(whole) - max(2 * reach, 1) + 1) // 2
        centre[:, start : start + max(2 * reach, 1)] = True
    else:
        centre[calibration_region(mask)] = True
    if not (centre & mask).any():
        raise CalibrationError("method=e2e_varnet learns its coil maps from the centre of k-space, and there is none.")
    return centre


def structural_similarity(image: Tensor, reference: Tensor) -> Tensor:
    """SSIM of one plane against its reference's peak, differentiable."""
    window = min(_WINDOW, *image.shape)
    with without_autocast(image.device):
        moments = torch.stack([image, reference, image * image + reference * reference, image * reference])
        first, second, squares, product = functional.avg_pool2d(moments, window, 1)
        unbiased, (small, large) = window**2 / (window**2 - 1), ((k * reference.max()) ** 2 for k in _STABILISERS)
        means = (2 * first * second + small) / (first**2 + second**2 + small)
        spreads = (2 * unbiased * (product - first * second) + large) / (
            unbiased * (squares - first**2 - second**2) + large
        )
        return (means * spreads).mean()


def from_fastmri(contents: Any) -> dict[str, Any] | None:
    """A checkpoint of ours, if this is a state dict of fastMRI's `VarNet`, alone or as Lightning stores it."""
    weights = contents.get("state_dict", contents) if isinstance(contents, Mapping) else {}
    named = ((re.search(r"\b(sens_net|cascades)\..*", str(name)), item) for name, item in weights.items())
    weights = {name[0]: item for name, item in named if name and isinstance(item, Tensor)}

    def size(unet: str) -> tuple[int, int]:
        levels = [
            item
            for name, item in weights.items()
            if re.fullmatch(rf"{unet}\.unet\.down\w+\.\d+\.layers\.0\.weight", name)
        ]
        return min(map(len, levels), default=0), len(levels)

    sizes = (
        sum(name.endswith(".dc_weight") for name in weights),
        *size(r"cascades\.0\.model"),
        *size(r"sens_net\.norm_unet"),
    )
    if not all(sizes):
        return None
    method = {"name": "e2e_varnet", "keep_measured": False} | dict(zip(_SIZES, (*sizes, False), strict=True))
    config = {
        "method": method,
        "preset": "paper",
        "R": None,
        "training": {"mixed_precision": False, "accelerations": None},
    }
    return {"config": config, "coils": 0, "weights": weights}
