"""The end-to-end variational network (Sriram et al., 2020).

Its modules have the names and numbers of fastMRI's `VarNet`, so that a state dict of that loads as it is.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mrirecon.networks.image_layers import channels_last, to_channels, to_complex, zeroed
from mrirecon.physics.fourier import fft, ifft

_SLOPE, _MULTIPLE, _TINY = 0.2, 16, 1e-24


class _Layers(nn.Module):
    """Convolutions, each with instance normalisation and a leaky ReLU. Place 3 of each four is fastMRI's dropout."""

    def __init__(self, *convolutions: nn.Module) -> None:
        super().__init__()
        self.layers = nn.ModuleDict({str(4 * number): layer for number, layer in enumerate(convolutions)})

    def forward(self, features: Tensor) -> Tensor:
        for layer in self.layers.values():
            features = layer(features)
            features = functional.leaky_relu_(functional.group_norm(features, features.shape[1]), _SLOPE)
        return features


def _pair(inputs: int, outputs: int) -> _Layers:
    return _Layers(*(nn.Conv2d(size, outputs, 3, padding=1, bias=False) for size in (inputs, outputs)))


class _UNet(nn.Module):
    def __init__(self, width: int, pools: int, neutral: bool) -> None:
        super().__init__()
        widths = [width << level for level in range(pools)]
        self.down_sample_layers = nn.ModuleList(map(_pair, [2, *widths], widths))
        self.conv = _pair(widths[-1], 2 * widths[-1])
        output = zeroed(nn.Conv2d(width, 2, 1)) if neutral else nn.Conv2d(width, 2, 1)
        joins = [_pair(2 * size, size) for size in reversed(widths)]
        self.up_conv = nn.ModuleList([*joins[:-1], nn.Sequential(joins[-1], output)])
        self.up_transpose_conv = nn.ModuleList(
            _Layers(nn.ConvTranspose2d(2 * size, size, 2, 2, bias=False)) for size in reversed(widths)
        )

    def forward(self, features: Tensor) -> Tensor:
        skips = []
        for block in self.down_sample_layers:
            skips.append(block(features))
            features = functional.avg_pool2d(skips[-1], 2)
        features = self.conv(features)
        for enlarge, join, skip in zip(self.up_transpose_conv, self.up_conv, reversed(skips), strict=True):
            features = enlarge(features)
            rows, columns = (full - part for full, part in zip(skip.shape[2:], features.shape[2:], strict=True))
            features = functional.pad(features, (0, columns, 0, rows), "reflect") if rows or columns else features
            features = join(torch.cat([features, skip], 1))
        return features


class _StandardisedUNet(nn.Module):
    """A U-Net on complex `(batch, y, x)`, whose parts it sees with a mean of 0 and a deviation of 1.

    With `neutral` the mean is not added again, and it starts at zero.
    """

    def __init__(self, width: int, pools: int, neutral: bool) -> None:
        super().__init__()
        self.unet, self.neutral = _UNet(width, pools, neutral), neutral

    def forward(self, images: Tensor) -> Tensor:
        parts, (height, width) = to_channels(images), images.shape[1:]
        variance, mean = torch.var_mean(parts, (2, 3), keepdim=True)
        deviation, (rows, columns) = (variance + _TINY).sqrt(), (-height % _MULTIPLE, -width % _MULTIPLE)
        top, left = rows // 2, columns // 2
        padded = functional.pad((parts - mean) / deviation, (left, columns - left, top, rows - top))
        found = self.unet(channels_last(padded))[..., top : top + height, left : left + width] * deviation
        return to_complex(found if self.neutral else found + mean)


class _SensitivityEstimation(nn.Module):
    def __init__(self, width: int, pools: int, neutral: bool) -> None:
        super().__init__()
        self.norm_unet = _StandardisedUNet(width, pools, neutral)

    def forward(self, calibration: Tensor) -> Tensor:
        blurred = ifft(calibration)
        maps = blurred + self.norm_unet(blurred) if self.norm_unet.neutral else self.norm_unet(blurred)
        return maps * (torch.view_as_real(maps).square().sum((0, -1)) + _TINY).rsqrt()


class _Cascade(nn.Module):
    def __init__(self, width: int, pools: int, neutral: bool) -> None:
        super().__init__()
        self.dc_weight = nn.Parameter(torch.ones(1))
        self.model = _StandardisedUNet(width, pools, neutral)

    def forward(self, kspace: Tensor, measured: Tensor, mask: Tensor, maps: Tensor) -> Tensor:
        refinement = self.model((maps.conj() * ifft(kspace)).sum(0, keepdim=True))
        return kspace - self.dc_weight * mask * (kspace - measured) - fft(maps * refinement)


class E2eVarNet(nn.Module):
    """k ← k - η M(k - y) + F S CNN(Sᴴ Fᴴ k) in each cascade, with maps S that a U-Net makes of the ACS lines.

    With `neutral` every U-Net only adds a correction, and starts at none: the untrained network is zero filling.
    """

    def __init__(self, cascades: int, width: int, pools: int, maps_width: int, maps_pools: int, neutral: bool) -> None:
        super().__init__()
        self.sens_net = _SensitivityEstimation(maps_width, maps_pools, neutral)
        self.cascades = nn.ModuleList(_Cascade(width, pools, neutral) for _ in range(cascades))

    def forward(self, measured: Tensor, mask: Tensor, calibration: Tensor) -> Tensor:
        """Coil images, from k-space `(coil, y, x)`, its mask, and the same k-space with only its ACS lines."""
        kspace, maps = measured, self.sens_net(calibration)
        for cascade in self.cascades:
            kspace = cascade(kspace, measured, mask, maps)
        return ifft(kspace)
