"""k-space trajectories of radial scans: from an array, a text table or a description of the angles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Measurement
from mrirecon.data.formats.arrays.cfl import LATER_AXES, open_cfl
from mrirecon.data.formats.arrays.variables import choose_array, files_of, list_arrays, locate
from mrirecon.data.formats.dead_time import without_dead_time
from mrirecon.data.formats.detect import Format, sniff
from mrirecon.data.formats.guards import check_size, reading, sizes, to_tensor
from mrirecon.data.formats.options import ANGLE_KEYS, ReadOptions, override
from mrirecon.data.formats.outliers import without_outliers
from mrirecon.data.formats.text_table import read_table
from mrirecon.physics.trajectory_range import reach_problem

GOLDEN_ANGLE = 360 / (1 + math.sqrt(5))
EDGES = {"cycles_per_pixel": 0.5, "radians_per_pixel": math.pi}
"""The edge of k-space in the units that do not depend on the image size."""
PER_METRE = {"cycles_per_metre": 1.0, "radians_per_metre": 2 * math.pi}
"""A cycle in the units that need a field of view."""
_LEAST_REACH, _LEAST_SHARE = 4, 1 / 16  # in cycles, and of the image size; less than that is in other units
_CLEAR_PEAK = 10  # of the strongest sample to the median, in a scan that has a centre to speak of
_DIM_CENTRE = 0.1  # of the strongest sample; every spoke is brighter than that where it crosses the centre
_OVERSHOOT = 1.0  # cycles per field of view that gradient delays may carry a sample past the edge
_LONGEST_STEP = 1.3  # cycles per field of view. A readout that is sampled more coarsely is in other units
_SMALLEST_VIEW = 80  # millimetres: if cycles per metre would give less, they are probably radians
_USUAL_GRID = 32  # pixels, of which a grid is often a multiple
_JUMP = 4  # a step this many times the usual ones starts another readout


@dataclass(frozen=True)
class Trajectory:
    """A k-space trajectory, and the image grid that it encodes.

    Attributes:
        points: `(frame, spoke, sample, axis)` in cycles per field of view.
        frame_axes: the axes along which a BART trajectory changes, with their sizes, the last one fastest.
        exact: whether the user stated its delay.
    """

    points: np.ndarray
    shape: tuple[int, ...]
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    frame_axes: tuple[tuple[str, int], ...] = ()
    exact: bool = False

    @property
    def counts(self) -> tuple[int, int]:
        return self.points.shape[1], self.points.shape[2]

    def delayed(self, delay: float | None) -> Trajectory:
        """Apply a gradient delay: a sample lies where its readout was `delay` samples before; ends go straight."""
        if delay is None:
            return self
        if abs(delay) >= self.counts[1] - 1:
            raise ConfigError(f"dataset.delay={delay:g} is as long as a readout of {self.counts[1]}. It is in samples.")
        from scipy.interpolate import CubicSpline

        path = CubicSpline(samples := np.arange(self.counts[1]), self.points, axis=2)
        within = (samples - delay).clip(0, samples[-1])
        return replace(self, points=path(within) + (samples - delay - within)[:, None] * path(within, 1), exact=True)

    def frames_for(self, counts: Mapping[str, int]) -> np.ndarray:
        """The frame of each scan on these axes. As in BART, it is repeated along the axes that it does not have."""
        own, total = dict(self.frame_axes), math.prod(counts.values())
        if len(self.points) == 1:
            return np.zeros(total, int)
        if own and own.items() <= counts.items():
            places = dict(zip(counts, np.unravel_index(np.arange(total), tuple(counts.values())), strict=True))
            return np.ravel_multi_index([places[name] for name in own], tuple(own.values()))
        if len(self.points) == total and len(own) <= 1 and len(counts) == 1:
            return np.arange(total)
        held, needed = (" × ".join(f"{name} ({size})" for name, size in axes.items()) for axes in (own, counts))
        raise DataError(
            f"the trajectory has {len(self.points)} frames, along {held}, but the data have {needed or 'one'}. Put "
            "them on the same dimensions, for example with `bart transpose`."
        )

    def measurement(self, kspace: Tensor, index: int) -> Measurement:
        """Join `(coil, spoke, sample)` k-space to its positions, without spokes that hold only zeros."""
        if self.counts != kspace.shape[1:]:
            raise DataError(
                f"the trajectory has {self.counts[0]} spokes of {self.counts[1]} samples, but the data have "
                f"{kspace.shape[1]} of {kspace.shape[2]}."
            )
        check_size((len(kspace), *self.shape))
        points = to_tensor(self.points[index % len(self.points)], "the trajectory", np.float32)
        measured = np.flatnonzero(kspace.numpy().any(axis=(0, 2)))
        kspace, points = without_dead_time(kspace[:, measured], points[measured])
        return Measurement(kspace, self.shape, trajectory=points, exact_trajectory=self.exact)


def with_partitions(plane: Trajectory, offsets: np.ndarray, partitions: int) -> Trajectory:
    """A stack of stars, in which each spoke lies at its own kz."""
    heights = np.broadcast_to(offsets[:, None, None], (*plane.points.shape[:-1], 1))
    return replace(plane, points=np.concatenate([heights, plane.points], -1), shape=(partitions, *plane.shape))


def from_angles(options: ReadOptions, spokes: int, samples: int, centre: int | None = None) -> Trajectory:
    """A radial trajectory: spoke n lies at `angle_start + n angle_step` degrees, from the first axis to the second.

    `centre` is the sample at the centre of k-space, if that is not the middle one.
    """
    options.refuse(["trajectory_units", "field_of_view"], "a trajectory that is given by its angles")
    step = GOLDEN_ANGLE if options.angle_step == "golden" else float(options.angle_step or 0)
    if step % 180 == 0:
        raise ConfigError(f"dataset.angle_step={step:g} puts every spoke on one line. It is in degrees.")
    start, oversampling, delay = options.angle_start or 0.0, options.oversampling or 1.0, options.delay or 0.0
    angles = np.deg2rad(start + step * np.arange(spokes))
    centre = next(value for value in (options.centre_sample, centre, samples // 2) if value is not None)
    if centre >= samples:
        raise ConfigError(f"dataset.centre_sample={centre} lies beyond the {samples} samples of a spoke.")
    span = samples if abs(2 * centre - samples) <= 2 else 2 * max(centre, samples - centre)
    radii = (np.arange(samples) - centre - delay) / oversampling
    points = np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], axis=-1)
    shape = _stated_shape(options, 2) or (round(span / oversampling),) * 2
    _check_reach(points, shape, abs(delay) / oversampling, "dataset.oversampling")
    notes = [
        f"Spoke n lies at {start:g}° + {step:g}° n, with {oversampling:g}-fold readout oversampling and a delay of "
        f"{delay:g} samples, on a grid of {sizes(shape)}."
    ]
    if centre != samples // 2:
        notes.append(f"Sample {centre} of the {samples} lies at the centre of k-space.")
    if abs(step) * spokes < 90:
        notes.append(f"The spokes span only {abs(step) * spokes:.3g}°: dataset.angle_step is in degrees, not radians.")
    return Trajectory(points[None], shape, tuple(notes), exact=options.delay is not None)


def from_file(options: ReadOptions, scan: Path) -> Trajectory:
    """The trajectory that `dataset.trajectory` names."""
    options.refuse(ANGLE_KEYS, "a scan with dataset.trajectory")
    path, variable = locate("trajectory", str(options.trajectory), scan)
    with reading(path):
        kind = sniff(path)
        if kind is None:
            values = read_table(path)
        elif kind is Format.CFL:
            values = open_cfl(path).read()
        else:
            arrays = list_arrays(path)
            values = arrays[choose_array(arrays, variable, "trajectory", f"{path}:", lists=True)].read()
        points = as_frames(values, kind is Format.CFL)
        if kind is Format.CFL and _in_barts_order(values):
            options = replace(options, trajectory_units=options.trajectory_units or "cycles_per_fov")
        if points.shape[-1] == 3 and kind is not Format.CFL and not isinstance(options.image_size, list):
            raise DataError(
                "it has a third coordinate. If that is kz, give three sizes, as in "
                f"{override('image_size', [128, 128, 128])}. If it is a weight or a row number, remove it."
            )
        later = zip(LATER_AXES, values.shape[3:], strict=False) if len(points) > 1 else ()
        frame_axes = tuple((name, size) for name, size in later if size > 1)
        return replace(from_points(points, options), files=files_of(path), frame_axes=frame_axes)


def as_frames(values: np.ndarray, from_bart: bool) -> np.ndarray:
    """A trajectory as `(frame, spoke, sample, axis)`, from any layout in which a file may hold one."""
    to_tensor(values, "the trajectory")
    if from_bart and _in_barts_order(values):
        points = values.real.reshape(*values.shape[:3], -1).T
    else:
        points = _as_spokes(_components_last(values.squeeze()))[None]
    return _without_flat_axis(points.astype(np.float64))


def _in_barts_order(values: np.ndarray) -> bool:
    return len(values) == 3 and values.ndim >= 3


def from_points(points: np.ndarray, options: ReadOptions) -> Trajectory:
    """A trajectory from `(frame, spoke, sample, axis)` in `dataset.trajectory_units`, checked against the grid."""
    units, shape = options.trajectory_units, _stated_shape(options, points.shape[-1])
    reach = float(np.abs(points).max())
    if units is None:
        raise DataError(
            f"the trajectory's units are not stated. It reaches ±{reach:.4g}, which suggests "
            f"{_likely_units(points)}. The edge of k-space is N/2 in cycles_per_fov, 0.5 in "
            "cycles_per_pixel and π in radians_per_pixel. There are also cycles_per_metre and radians_per_metre."
        )
    if units in PER_METRE:
        if options.field_of_view is None:
            raise ConfigError(
                f"a trajectory in {units} needs the field of view in millimetres. Its samples are close enough for "
                f"about {override('field_of_view', round(1000 * PER_METRE[units] / _spacing(points)))}."
            )
        points = points / PER_METRE[units] * np.array(options.millimetres(points.shape[-1])) / 1000
    else:
        options.refuse(["field_of_view"], f"a trajectory in {units}")
    if units in EDGES:
        if not EDGES[units] / 4 < reach < 1.05 * EDGES[units]:
            raise DataError(
                f"the trajectory reaches ±{reach:.4g}, but k-space ends at ±{EDGES[units]:.4g} {units}. "
                "Check dataset.trajectory_units."
            )
        points = points / (2 * EDGES[units])
        spacing = np.median(np.linalg.norm(np.diff(points, axis=2), axis=-1))
        samples = points.shape[2]
        size = samples if abs(spacing * samples - 1) < 0.02 else 1 / max(spacing, 1e-9)  # with or without both ends
        shape = shape or (round(size / (options.oversampling or 1)),) * points.shape[-1]
        points = points * shape
    else:
        options.refuse(["oversampling"], f"a trajectory in {units}")
        shape = shape or _shape_from_reach(points)
    _check_reach(points, shape, 0, "dataset.trajectory_units")
    note = f"Took a grid of {sizes(shape)} from the trajectory; dataset.image_size sets another."
    return Trajectory(points, shape, () if options.image_size else (note,)).delayed(options.delay)


def _likely_units(points: np.ndarray) -> str:
    """The override, or two where an undersampled spiral cannot be told from a full one in other units."""
    reach, step = float(np.linalg.norm(points, axis=-1).max()), _spacing(points)
    per_pixel = [name for name, edge in EDGES.items() if np.abs(points).max() < 1.05 * edge]
    if per_pixel or step < _LONGEST_STEP:
        return override("trajectory_units", [*per_pixel, "cycles_per_fov"][0])
    metric = override("trajectory_units", "cycles_per_metre" if 1000 / step > _SMALLEST_VIEW else "radians_per_metre")
    if not _is_curved(points) or 1000 / step < _SMALLEST_VIEW:
        return metric
    ways = [
        f"{metric} if it is fully sampled",
        f"{override('trajectory_units', 'cycles_per_fov')} if it is undersampled {step:.2g} times",
    ]
    is_usual_grid = abs(math.remainder(2 * reach, _USUAL_GRID)) < 1.5
    return ", or ".join(reversed(ways) if is_usual_grid else ways)


def _is_curved(points: np.ndarray) -> bool:
    return readout_kind(torch.from_numpy(points[0].copy())) is Readout.CURVE


def _spacing(points: np.ndarray) -> float:
    """Of the samples: from turn to turn of a spiral, and along spokes unless they lie closer than that."""
    steps, axes = np.linalg.norm(np.diff(points[0], axis=1), axis=-1), points.shape[-1]
    filled = math.pi * (1 if axes == 2 else 4 / 3) * np.linalg.norm(points, axis=-1).max() ** axes
    across = (filled / max(steps.sum(), 1e-9)) ** (1 / (axes - 1))
    return max(float(across if _is_curved(points) else min(np.quantile(steps, 0.9), across)), 1e-9)


def _stated_shape(options: ReadOptions, dimensions: int) -> tuple[int, ...] | None:
    size = options.image_size
    if size is None:
        return None
    shape = (size,) * dimensions if isinstance(size, int) else tuple(size)
    if len(shape) != dimensions:
        raise ConfigError(f"dataset.image_size has {len(shape)} sizes, but the trajectory has {dimensions} axes.")
    return shape


def _shape_from_reach(points: np.ndarray) -> tuple[int, ...]:
    """The smallest even grid that holds the samples; a square in 2D, where few spokes may miss an axis."""
    flat = points.reshape(-1, points.shape[-1])
    reaches = [np.linalg.norm(flat, axis=1).max()] * 2 if flat.shape[1] == 2 else np.abs(flat).max(axis=0)
    return tuple(2 * math.ceil(reach - 0.25) for reach in reaches)


def _check_reach(points: np.ndarray, shape: tuple[int, ...], delay: float, setting: str) -> None:
    reaches = np.abs(points).reshape(-1, len(shape)).max(axis=0).tolist()
    least = max(_LEAST_REACH, max(shape) * _LEAST_SHARE)
    if problem := reach_problem(reaches, shape, _OVERSHOOT + delay, least):
        size = (
            " and dataset.image_size"
            if max(reaches) < least
            else f", or use {override('image_size', _shape_from_reach(points))}"
        )
        raise DataError(f"the trajectory {problem}. Check {setting}{size}.")
    check_size(shape)


def _components_last(values: np.ndarray) -> np.ndarray:
    """`(..., axis)` from complex positions, or from a first or last axis of size 2 or 3."""
    if np.iscomplexobj(values) and values.imag.any():
        points = np.stack([values.real, values.imag], axis=-1)
    else:
        first = values.ndim > 1 and values.shape[-1] not in (2, 3)
        points = np.moveaxis(values.real, 0, -1) if first else values.real
    if points.ndim not in (2, 3) or points.shape[-1] not in (2, 3) or len(points) < 2:
        raise DataError(
            f"its shape is {sizes(values.shape)}, but a trajectory is complex, or has its 2 or 3 coordinates on the "
            "first or last axis. A table has a row for each sample; with decimal commas, separate it by semicolons."
        )
    return points.astype(np.float64)


def _as_spokes(points: np.ndarray) -> np.ndarray:
    """`(spoke, sample, axis)`: samples follow one another in a straight line, and spokes do not."""
    if points.ndim == 3:
        bends = [np.abs(np.diff(points, 2, axis)).mean() if points.shape[axis] > 2 else np.inf for axis in (0, 1)]
        return points.swapaxes(0, 1) if bends[0] < bends[1] else points
    steps = np.diff(points, axis=0)
    turns = np.linalg.norm(np.diff(steps, axis=0), axis=1) > np.median(np.linalg.norm(steps, axis=1)) / 2
    samples = int(turns.argmax()) + 2 if turns.any() else len(points)
    lengths = np.linalg.norm(steps, axis=1)
    starts = np.flatnonzero(lengths > _JUMP * np.quantile(lengths, 0.75)) + 1
    if len(starts) and np.array_equal(starts, np.arange(starts[0], len(points), starts[0])):
        samples = int(starts[0])  # curved readouts turn, but do not jump
    if samples < 4 or len(points) % samples:
        raise DataError(
            f"its {len(points)} rows do not form readouts of equal length; the first has {samples} samples. "
            "List only coordinates, a row for each sample, spoke after spoke."
        )
    return points.reshape(-1, samples, points.shape[-1])


def _without_flat_axis(points: np.ndarray) -> np.ndarray:
    """Drop the last coordinate that is zero throughout: the scan is a plane."""
    flat = [axis for axis in range(points.shape[-1]) if not points[..., axis].any()]
    return np.delete(points, flat[-1], axis=-1) if flat and points.shape[-1] == 3 else points


def check_centre(measured: Measurement) -> None:
    """Refuse spokes whose signal peaks far from where the trajectory puts the centre of k-space."""
    assert measured.trajectory is not None
    if not measured.kspace.any():
        return
    radius, magnitude = measured.trajectory.norm(dim=-1), without_outliers(measured.kspace).abs().amax(0)
    if not magnitude.max() > _CLEAR_PEAK * magnitude.median():
        return
    crossing = radius.amin(1) < 1
    crossing = crossing if crossing.any() else radius.amin(1) == radius.min()
    peaks, where = magnitude[crossing].max(1)
    problem = None
    if radius[crossing].gather(1, where[:, None]).median() > radius.max() / 4:
        problem = "its strongest samples lie far from the centre of the trajectory"
    elif peaks.median() < _DIM_CENTRE * peaks.sort().values[-min(len(peaks), 2)]:
        problem = "most of its readouts are faint where they should cross the centre of k-space, as Cartesian lines are"
    if problem:
        raise DataError(
            f"{problem}. So the two do not belong together, or dataset.axes is wrong. If they do, go on with "
            f"{override('domain', 'kspace')}."
        )
