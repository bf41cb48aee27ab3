"""LPIPS (Zhang et al., 2018), version 0.1 on VGG16: a perceptual distance between images."""

import logging
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import import_extra
from mrirecon.networks.image_layers import channels_last, convolution, full_precision, pad_to_multiple

log = logging.getLogger(__name__)

VGG_CHANNELS = (64, 128, 256, 512, 512)
VGG_DEPTHS = (2, 2, 3, 3, 3)
VGG_FILE = "vgg16-397923af.pth"
VGG_MODEL, _HUB_FILE = "timm/vgg16.tv_in1k", "model.safetensors"  # the same weights, under the same names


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

    @torch.no_grad()
    def of_magnitudes(self, image: np.ndarray, reference: np.ndarray) -> float:
        """The distance between two planes as grey pictures, with 0 as black and 1 as white."""
        pictures = (
            torch.from_numpy(2 * item.clip(0, 1) - 1).float().expand(1, 3, -1, -1) for item in (image, reference)
        )
        return float(self(*pictures))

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


def load_lpips(backbone: str | Path | None = None, key: str = "method.backbone") -> LPIPS:
    """LPIPS with the VGG16 weights of the file `backbone`, which the setting `key` names, or else with ImageNet's."""
    path = _imagenet_weights(key) if backbone is None else Path(backbone).expanduser()
    advice = f"{key} takes torchvision's {VGG_FILE}, or the {_HUB_FILE} of {VGG_MODEL} on Hugging Face."
    if not path.is_file():
        raise DataError(f"There is no file at {path}. {advice}")
    try:
        if path.suffix == ".safetensors":
            stored = import_extra("safetensors.torch", "lpips", "LPIPS").load_file(path)
        else:
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except DataError:
        raise
    except Exception as error:  # the unpickler raises nearly any type on a damaged file
        raise DataError(f"{path} cannot be read as a file of tensors. {advice}") from error
    measure = LPIPS(published_channel_weights())
    for name, parameter in measure.features.named_parameters(prefix="features"):
        tensor = stored.get(name) if isinstance(stored, Mapping) else None
        if not isinstance(tensor, Tensor) or tensor.shape != parameter.shape or not tensor.isfinite().all():
            raise DataError(f"{path} has no finite tensor {name} of shape {tuple(parameter.shape)}. {advice}")
        parameter.copy_(tensor)
    return measure.eval()


def _imagenet_weights(key: str) -> Path:
    """torchvision's, from its own cache if they are there, and else from Hugging Face, which keeps them too."""
    if (path := Path(torch.hub.get_dir()) / "checkpoints" / VGG_FILE).is_file():
        return path
    hub = import_extra("huggingface_hub", "lpips", f"Without {key}, LPIPS")
    if isinstance(kept := hub.try_to_load_from_cache(VGG_MODEL, _HUB_FILE), str):
        return Path(kept)
    log.warning(f"Fetching VGG16's weights for LPIPS from Hugging Face, once: {VGG_MODEL}, about 550 MB.")
    try:
        return Path(hub.hf_hub_download(VGG_MODEL, _HUB_FILE))
    except Exception as error:  # of the network, the server or the disk
        raise DataError(
            f"{VGG_MODEL} could not be fetched from Hugging Face ({type(error).__name__}). Download its {_HUB_FILE} "
            f"elsewhere, and name that file with {key}."
        ) from None
