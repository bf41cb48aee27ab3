"""LPIPS (Zhang et al., 2018), version 0.1 on VGG16: a perceptual distance between images."""

from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.core.errors import DataError
from mrirecon.networks.image_layers import channels_last, convolution, full_precision, pad_to_multiple

VGG_CHANNELS = (64, 128, 256, 512, 512)
VGG_DEPTHS = (2, 2, 3, 3, 3)
VGG_FILE = "vgg16-397923af.pth"
VGG_ADVICE = f"LPIPS needs torchvision's VGG16 weights: https://download.pytorch.org/models/{VGG_FILE}"


class LPIPS(nn.Module):
    """LPIPS: d(a, b) = Σₗ meanₓ Σ_c w_lc (âₗ - b̂ₗ)². âₗ is VGG16's l-th stage of features, of unit length a pixel.

    Shapes: two (batch, 3, y, x) images, nominally in [-1, 1], give (batch,). Sides below 16 are padded to 16.

    `channel_weights` are the five vectors w, whose lengths set the stages' widths. The backbone, `features`, is random
    until loaded: `load_lpips` builds the real measure. Gradients reach the images only.
    """

    shift: Tensor
    spread: Tensor

    def __init__(self, channel_weights: Sequence[Tensor]) -> None:
        super().__init__()
        self.channel_weights = nn.ParameterList(channel_weights)
        self.features = nn.Sequential()  # numbered as torchvision numbers them
        self.taps: list[int] = []
        channels = 3
        for weights, depth in zip(channel_weights, VGG_DEPTHS, strict=True):
            if self.taps:
                self.features.append(nn.MaxPool2d(2))
            for _ in range(depth):
                self.features.extend([convolution(channels, len(weights)), nn.ReLU(inplace=True)])
                channels = len(weights)
            self.taps.append(len(self.features) - 1)
        self.register_buffer("shift", torch.tensor([-0.030, -0.088, -0.188]).view(3, 1, 1), persistent=False)
        self.register_buffer("spread", torch.tensor([0.458, 0.448, 0.450]).view(3, 1, 1), persistent=False)
        self.requires_grad_(False)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        if first.ndim != 4 or first.shape[1] != 3 or first.shape != second.shape:
            raise ValueError(
                f"LPIPS compares two (batch, 3, y, x) images, not {tuple(first.shape)} and {tuple(second.shape)}."
            )
        stages = zip(self._unit_features(first), self._unit_features(second), self.channel_weights, strict=True)
        distances = [((one - other).square().mean((2, 3)) * weights).sum(1) for one, other, weights in stages]
        return torch.stack(distances).sum(0)

    def _unit_features(self, images: Tensor) -> list[Tensor]:
        hidden = channels_last((pad_to_multiple(images, 1, at_least=16) - self.shift) / self.spread)
        stages = []
        for index, layer in enumerate(self.features):
            hidden = layer(hidden)
            if index in self.taps:
                stages.append(functional.normalize(full_precision(hidden), dim=1, eps=1e-10))
        return stages


def published_channel_weights() -> list[Tensor]:
    """The five vectors of channel weights that LPIPS's authors fitted to human judgements."""
    with (resources.files("mrirecon") / "assets" / "lpips_vgg_linear.npz").open("rb") as file, np.load(file) as arrays:
        return [torch.from_numpy(arrays[f"stage{stage}"]) for stage in range(len(VGG_CHANNELS))]


def load_lpips(backbone: str | Path | None = None) -> LPIPS:
    """LPIPS with VGG16 weights from the file `backbone`, or else from torch's hub cache. Nothing is downloaded."""
    path = Path(torch.hub.get_dir()) / "checkpoints" / VGG_FILE if backbone is None else Path(backbone).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file at {path}. {VGG_ADVICE}. Save it there, or give the path of a copy.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises nearly any type on a damaged file
        raise DataError(f"{path} cannot be read as a PyTorch file of tensors. {VGG_ADVICE}") from error
    measure = LPIPS(published_channel_weights())
    for name, parameter in measure.features.named_parameters(prefix="features"):
        tensor = stored.get(name) if isinstance(stored, Mapping) else None
        if not isinstance(tensor, Tensor) or tensor.shape != parameter.shape or not tensor.isfinite().all():
            raise DataError(f"{path} has no finite tensor {name} of shape {tuple(parameter.shape)}. {VGG_ADVICE}")
        parameter.copy_(tensor)
    return measure.eval()
