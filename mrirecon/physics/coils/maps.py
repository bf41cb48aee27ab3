"""Coil sensitivity maps for a measurement: estimating, checking and caching them; and coil compression."""

import hashlib
import logging
import math
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import torch
from torch import Tensor

from mrirecon.core.atomic import atomic_path
from mrirecon.core.errors import CalibrationError, ConfigError, ReconstructionError
from mrirecon.core.readouts import nyquist_diameter
from mrirecon.core.scan import Measurement
from mrirecon.core.settings import CoilSettings
from mrirecon.physics.coils.calibration import (
    LEAST_LINES,
    Region,
    calibration_data,
    mix_coils,
    principal_coils,
    unmirrored,
)
from mrirecon.physics.coils.espirit import MOST_NOISE, Espirit, espirit, kernel_side, noise_threshold, two_sets
from mrirecon.physics.fourier import mirror, resize, root_sum_of_squares
from mrirecon.physics.noise import noise_level

log = logging.getLogger(__name__)

_CACHE_VERSION = 1
_LEAST_FREE_BYTES = 2**31  # the cache leaves this much of its disk to results and checkpoints
_COMPRESSION_WIDTH = 24  # the calibration width of BART and SigPy
_ROUNDING = 1e-6  # of the largest norm: some ten times the precision of float32

# Chosen by trial.
_DEAD_COIL = 1e-3  # of the largest weight
_WIDEST_IN_3D = 16
_LEAST_SAMPLES_PER_COIL = 4  # in the centre, or else coils are compressed on all samples
_MOST_UNCOVERED = 0.01  # the share of the object's energy that cropped maps may miss
_LEAST_FOLDED = 0.05  # the share of the object's area above which it is taken to fold over
_FOLDING_COILS, _FOLDING_LINES = 4, 10  # with fewer coils or calibration lines, folding is not looked for
_SHARP_LINES, _SURELY_FOLDED = 16, 0.19  # with fewer lines, a second set fits at the rim of any object
_MOST_DISAGREEMENT = 0.1  # the highest threshold that the time average of a series gets
_LEAST_DENSE = 8  # the diameter of 13 spokes. Fewer are regridded with errors, and so disagree too
_LEAST_TELLING_SIDE = 48  # in pixels


def calibrate(
    measured: Measurement,
    settings: CoilSettings,
    soft_sense: bool = False,
    mirrored: bool = False,
    averaged: bool = False,
) -> Measurement:
    """With finite maps of unit norm that cover the object: the scan's own if it has any, or else estimated ones.

    Args:
        soft_sense: whether the method can use a second set of maps, should the object fold over.
        mirrored: whether the scan's mirror images will come too. They then share one entry in the cache.
        averaged: whether it is the time average of a series, whose samples disagree as far as its frames differ.
    """
    if measured.maps is not None and settings.maps == "auto":
        return replace(measured, maps=_checked_own_maps(measured))
    # A 3D box holds plenty of patches, and the cost grows with its volume.
    widest = settings.width if len(measured.shape) == 2 else min(settings.width, _WIDEST_IN_3D)
    block, region = calibration_data(measured.to("cpu"), widest)
    if settings.width < LEAST_LINES:
        raise ConfigError(f"coils.width={settings.width} is too small. Coil maps need at least {LEAST_LINES} lines.")
    if min(block.shape[1:]) < min(LEAST_LINES, *measured.shape) or not block.any():
        raise CalibrationError(
            f"Coil maps need a fully sampled centre of at least {LEAST_LINES} lines, and this scan's is "
            f"{'×'.join(map(str, block.shape[1:]))}."
        )
    block, region, axes = unmirrored(block, region, measured.shape) if mirrored else (block, region, ())
    peak = float(block.abs().max())
    block = block / peak
    if min(measured.shape) >= _LEAST_TELLING_SIDE:
        # Noise that is taken for signal lets any maps fit, and looks like an object that folds over.
        least = noise_threshold(block, settings.kernel, _noise_in(block, measured) / peak)
        settings = replace(settings, threshold=max(settings.threshold, least))
    is_sparse = measured.trajectory is not None and nyquist_diameter(measured.trajectory) < _LEAST_DENSE
    if (averaged or is_sparse) and measured.calibration is None:
        settings = _above_disagreement(block, region, measured.shape, settings)
    if settings.maps == "sigpy":
        maps, second = _sigpy_maps(block, measured.shape, settings), None
    else:
        maps, second = _espirit_maps(block, region, measured, settings, soft_sense)
    if not 0 < torch.view_as_real(maps).abs().max() < math.inf:
        advice = " Try coils.crop=0." if settings.crop else ""
        raise CalibrationError(f"The coil maps came out empty or not finite.{advice}")
    second = None if second is None else mirror(second, axes)
    return replace(measured, maps=mirror(maps, axes), second_maps=second).to(measured.device)


def compress_coils(measured: Measurement, count: int, mirrored: bool = False) -> tuple[Measurement, Tensor]:
    """Coil compression by PCA: the measurement in its `count` strongest virtual coils, and their mixing matrix."""
    block, region = calibration_data(measured, _COMPRESSION_WIDTH)
    if block[0].numel() < _LEAST_SAMPLES_PER_COIL * measured.coils:
        block = measured.kspace
    elif mirrored:
        block = unmirrored(block, region, measured.shape)[0].to(measured.device)
    matrix = principal_coils(block, count)
    return with_mixed_coils(measured, matrix), matrix


def with_mixed_coils(measured: Measurement, matrix: Tensor) -> Measurement:
    maps, calibration = (
        None if item is None else mix_coils(matrix, item) for item in (measured.maps, measured.calibration)
    )
    kspace = mix_coils(matrix, measured.kspace)
    return replace(measured, kspace=kspace, maps=maps, calibration=calibration, noise_covariance=None)


def combine_without_maps(coil_images: Tensor) -> Tensor:
    """The root sum of squares, with the phase of the strongest virtual coil."""
    if len(coil_images) == 1:
        return coil_images[0]
    weights = principal_coils(coil_images, 1)
    strongest = mix_coils(weights / leading_phase(weights[0]), coil_images)[0]
    return root_sum_of_squares(coil_images) * strongest.sgn()


def leading_phase(weights: Tensor) -> Tensor:
    """That of the first live coil in a virtual coil. An eigenvector's own is arbitrary, and flips between slices."""
    sizes = weights.abs()
    return torch.exp(1j * weights[(sizes >= _DEAD_COIL * sizes.max()).int().argmax()].angle())


def _espirit_maps(
    block: Tensor, region: Region, measured: Measurement, settings: CoilSettings, soft_sense: bool
) -> tuple[Tensor, Tensor | None]:
    shape, crop = measured.shape, settings.crop
    result = _cached_espirit(block, region, shape, settings)
    if result.uncovered(crop) > _MOST_UNCOVERED:
        log.warning(f"Coil maps cropped at coils.crop={crop:g} would miss part of the object, so they are not cropped.")
        crop = 0
    maps = result.maps(shape, crop)
    enough = len(block) >= _FOLDING_COILS and min(block.shape[1:]) >= _FOLDING_LINES and settings.threshold < MOST_NOISE
    if enough and _is_telling(measured) and result.folded() > _LEAST_FOLDED:
        if soft_sense and len(shape) == 2:
            return two_sets(maps, result.second_support(shape), block, region, settings.kernel, settings.threshold)
        if min(block.shape[1:]) >= _SHARP_LINES or result.folded() > _SURELY_FOLDED:
            log.warning(
                "One set of coil maps does not explain part of this scan, as happens when the object is larger than "
                "the field of view and folds over. Expect artefacts there; in 2D, method=auto and method=grappa "
                "avoid them."
            )
    return maps, None


def _above_disagreement(block: Tensor, region: Region, shape: tuple[int, ...], settings: CoilSettings) -> CoilSettings:
    """With a threshold that leaves a null space. Disagreement passes for a second set of maps, until it is cut off.

    An object that does fold over keeps its second set at every threshold, and gets the lowest that tells the two apart.
    """
    tried = {}
    while (folded := espirit(block, region, shape, settings.kernel, settings.threshold).folded()) > _LEAST_FOLDED:
        tried[settings] = folded
        if 2 * settings.threshold > _MOST_DISAGREEMENT:
            return next((item for item, share in tried.items() if share < folded + _LEAST_FOLDED), settings)
        settings = replace(settings, threshold=max(2 * settings.threshold, CoilSettings.threshold))
    return settings


def _noise_in(block: Tensor, measured: Measurement) -> float:
    """Regridding averages the samples of each cell. Separate lines have a scale of their own, and show their noise."""
    if measured.trajectory is not None:
        cells = measured.trajectory.flatten(0, 1).cpu().round()
        counts = cells[(cells.abs() <= torch.tensor(block.shape[1:]) / 2).all(1)].unique(dim=0, return_counts=True)[1]
        return noise_level(measured) * float((1 / counts).mean().sqrt())
    if (lines := measured.calibration) is None:
        return noise_level(measured)
    return min(noise_level(measured), noise_level(replace(measured, kspace=lines, mask=(lines != 0).any(0))))


def _is_telling(measured: Measurement) -> bool:
    """With regridded spokes or few pixels, folding cannot be told from the signal."""
    return measured.mask is not None and min(measured.shape) >= _LEAST_TELLING_SIDE


def _cached_espirit(block: Tensor, region: Region, shape: tuple[int, ...], settings: CoilSettings) -> Espirit:
    arguments = (region, shape, settings.kernel, settings.threshold)
    if settings.cache is None:
        return espirit(block, *arguments)
    key = hashlib.sha256(block.numpy().tobytes() + repr((arguments, _CACHE_VERSION)).encode()).hexdigest()
    path = Path(settings.cache) / f"{key[:24]}.pt"
    try:
        return Espirit(**torch.load(path, weights_only=True))
    except Exception:  # an absent or damaged entry is made again
        result = espirit(block, *arguments)
    if not path.parent.is_dir() or shutil.disk_usage(path.parent).free > _LEAST_FREE_BYTES:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            torch.save(asdict(result), file)
    return result


def _sigpy_maps(block: Tensor, shape: tuple[int, ...], settings: CoilSettings) -> Tensor:
    from sigpy.mri.app import EspiritCalib

    width = min(block.shape[1:])  # SigPy takes a central square and does not check that it was sampled
    kspace = resize(resize(block, [width] * len(shape)), shape).numpy()
    kernel = kernel_side(settings.kernel, width)
    calibration = EspiritCalib(kspace, width, settings.threshold, kernel, settings.crop, show_pbar=False)
    return torch.from_numpy(calibration.run()).to(torch.complex64)


def _checked_own_maps(measured: Measurement) -> Tensor:
    assert measured.maps is not None
    norm = root_sum_of_squares(measured.maps)
    if not norm.isfinite().all() or not norm.any():
        raise ReconstructionError(
            "The scan's coil maps are all zero or not finite. Estimate them with coils.maps=espirit."
        )
    return torch.where(norm > _ROUNDING * norm.max(), measured.maps / norm, 0)
