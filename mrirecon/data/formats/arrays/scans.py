"""Scans in files that hold bare arrays: BART, MATLAB, NumPy and generic HDF5."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats import trajectory as trajectories
from mrirecon.data.formats.arrays.axes import infer_cartesian_axes, infer_radial_axes, inferred_axes_note, stated_axes
from mrirecon.data.formats.arrays.cfl import bart_axes, bart_dimensions
from mrirecon.data.formats.arrays.coil_axis import require_coils
from mrirecon.data.formats.arrays.content import echo_sample, infer_centring, infer_domain, recentre
from mrirecon.data.formats.arrays.reversed_echoes import with_echoes_turned
from mrirecon.data.formats.arrays.samples import AVERAGE, Samples
from mrirecon.data.formats.arrays.stacks import STACK, StackPlanes, survey_partitions
from mrirecon.data.formats.arrays.variables import choose_array, files_of, list_arrays, locate
from mrirecon.data.formats.coverage import cartesian_measurement, coverage_notes, measurement_from_images
from mrirecon.data.formats.dead_time import dead_time_notes, gap_warnings
from mrirecon.data.formats.detect import Format, stem
from mrirecon.data.formats.guards import FileSource, check_count, voxel_size
from mrirecon.data.formats.options import COMPANIONS, RADIAL_KEYS, ReadOptions, override
from mrirecon.data.formats.spoke_agreement import CLEARLY, agreement_gain, with_continued_angles
from mrirecon.data.formats.stored import NamedArray, SplitArray, StoredArray, flattening_notes
from mrirecon.data.layout import Layout, axis_name
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import last_axes

_SPOKES = ("coil", "spoke", "sample")


@dataclass
class CartesianArray(FileSource):
    info: SourceInfo
    samples: Samples
    domain: str
    centred: tuple[str, ...]

    def load(self, index: int) -> Scan:
        return self.to_scan(self.samples.read(index))

    def to_scan(self, values: Tensor) -> Scan:
        axes = last_axes(values.ndim - 1)
        if self.domain == "image":
            measured = measurement_from_images(values)
        else:
            measured = cartesian_measurement(recentre(values, self.centred))
        return Scan(measured, readout_axis=axes[0])


@dataclass
class RadialArray(FileSource):
    info: SourceInfo
    samples: Samples
    trajectory: trajectories.Trajectory
    frames: np.ndarray

    def load(self, index: int) -> Scan:
        return Scan(self.trajectory.measurement(self.samples.read(index).flatten(1, -2), self.frames[index]))


def open_array(path: Path, kind: Format, options: ReadOptions) -> FileSource:
    arrays = list_arrays(path)
    if options.key is None:
        named = {key: getattr(options, key) for key in ("trajectory", *COMPANIONS)}
        companions = [locate(key, value, path) for key, value in named.items() if value]
        arrays = {name: array for name, array in arrays.items() if (path, name) not in companions}
    key = choose_array(arrays, options.key, "key", lists=options.trajectory is not None)
    notes = (f"Read the variable '{key}'.",) if key and options.key is None else ()
    info = SourceInfo(stem(path), str(kind), 0, files_of(path), notes=notes)
    if kind is Format.CFL and options.axes is None:
        info = replace(info, bart_dimensions=bart_dimensions(arrays[key].shape, options.radial))
    source = (_open_radial if options.radial else _open_cartesian)(info, arrays[key], options)
    in_kspace = not isinstance(source, CartesianArray) or source.domain == "kspace"
    return with_echoes_turned(source) if in_kspace and options.align is not False else source


def _known_axes(info: SourceInfo, array: StoredArray, options: ReadOptions) -> NamedArray | None:
    if options.axes is not None:
        return stated_axes(array, options.axes, options.radial)
    return NamedArray(array, bart_axes(array.shape, options.radial)) if info.format == Format.CFL else None


def _describe(info: SourceInfo, samples: Samples, notes: list[str]) -> SourceInfo:
    notes = [*info.notes, *notes, *samples.notes(), *flattening_notes(samples.counts)]
    axes, layout = tuple(samples.array.sizes.items()), Layout.regular(samples.counts)
    return replace(info, count=samples.count, axes=axes, notes=tuple(notes), layout=layout)


def _open_cartesian(info: SourceInfo, array: StoredArray, options: ReadOptions) -> CartesianArray:
    options.refuse(RADIAL_KEYS, "a Cartesian scan (one without dataset.trajectory or dataset.angle_step)")
    known = _known_axes(info, array, options)
    named = known or infer_cartesian_axes(array)
    notes = [] if known else [inferred_axes_note(named)]
    wanted = ("coil", "z", "y", "x") if named.sizes.get("z", 1) > 1 else ("coil", "y", "x")
    samples = Samples(named, wanted, aligns=options.align is not False)
    check_count(samples.count)
    example = samples.sample()
    domain = options.domain or ("kspace" if options.centred else infer_domain(example))
    centred = options.centring(example.ndim - 1) or ("both",) * (example.ndim - 1)
    if domain == "image":
        options.refuse(["centred"], "an array of images")
    elif options.centred is None and (inferred := infer_centring(example)) != "both":
        centred = (inferred,) * len(centred)
        notes.append(f"Inferred {override('centred', inferred)} and moved the origin to the middle.")
    if options.domain is None and domain == "image":
        notes.append(f"Inferred {override('domain', 'image')}: the values are images, so k-space is their transform.")
    elif options.domain is None and "complex" not in named.names and not array.is_complex():
        raise DataError(
            "it looks like k-space but is not complex. Save both parts, name the axis that holds them 'complex' in "
            f"dataset.axes, or go on with {override('domain', 'kspace')}."
        )
    info = replace(info, centred=None if domain == "image" else centred)
    source = CartesianArray(info, samples, domain, centred)
    measured = source.to_scan(example).acquired
    if not known and options.maps is None:
        require_coils(measured, named)
    notes += coverage_notes(measured)
    source.info = replace(_describe(info, samples, notes), simulated=domain == "image" and not example.imag.any())
    return source


def _open_radial(info: SourceInfo, array: StoredArray, options: ReadOptions) -> RadialArray:
    options.refuse(["centred"], "a radial scan")
    if options.domain == "image":
        raise ConfigError("dataset.domain=image does not go with a trajectory: spokes are k-space.")
    is_stack = "z" in (options.axes or ())
    stored = trajectories.from_file(options, info.files[0]) if options.trajectory and not is_stack else None
    if stored and (split := _in_readouts(array, stored.counts, options.axes)):
        array, options = split[0], replace(options, axes=split[1])
        info = replace(info, notes=(*info.notes, f"Its samples lie end to end, as {len(stored.points[0])} readouts."))
    known = None if isinstance(array, SplitArray) and options.axes is None else _known_axes(info, array, options)
    if known and known.sizes.get("z", 1) > 1:
        return open_stack(info, known, options)
    stored = stored or (trajectories.from_file(options, info.files[0]) if options.trajectory else None)
    named = known or infer_radial_axes(array, stored.counts if stored else None)
    notes = [] if known else [inferred_axes_note(named)]
    source = _open_spokes(info, Samples(named, _SPOKES, aligns=options.align is not False), stored, options, notes)
    if not known and options.maps is None:
        require_coils(source.load(0).acquired, named)
    return source


def _in_readouts(
    array: StoredArray, counts: tuple[int, int], names: list[str] | None
) -> tuple[StoredArray, list[str] | None] | None:
    """Samples in one flat list, as the trajectory's spokes, with the names of the axes then."""
    if math.prod(counts) not in array.shape or (counts[0] == 1 and "spoke" in (names or ())):
        return None
    axis = array.shape.index(math.prod(counts))
    if names is not None and "spoke" not in names:
        names = [part for name in names for part in (("spoke", name) if name == "sample" else (name,))]
    return SplitArray(array, axis, (*array.shape[:axis], *counts, *array.shape[axis + 1 :])), names


def open_stack(info: SourceInfo, array: NamedArray, options: ReadOptions, planes: int | None = None) -> RadialArray:
    """A stack of stars, whose axis `z` is kz. With `planes` it is zero-filled to that many."""
    if isinstance(options.image_size, list) and len(options.image_size) == 3:
        planes, options = options.image_size[0], replace(options, image_size=options.image_size[1:])
    stored = trajectories.from_file(options, info.files[0]) if options.trajectory else None
    if stored and len(stored.shape) == 3:
        raise ConfigError("an axis z goes with the 2D trajectory of one partition, and this one has three coordinates.")
    found, size = survey_partitions(array), array.sizes["z"]
    if (planes := planes or found.planes) < found.planes:
        raise ConfigError(f"its partitions need a grid of {found.planes} planes, not {planes}. See dataset.image_size.")
    notes = [f"kz = 0 is partition {found.centre} of {size}, on a grid of {planes} planes."]
    if found.separable and array.sizes.get(AVERAGE, 1) == 1:
        notes.append("Every kz has the same spokes, so the stack is transformed along z, and its planes are slices.")
        return _open_spokes(info, StackPlanes(array, _SPOKES, found.centre, planes), stored, options, notes)
    plane = stored or trajectories.from_angles(options, array.sizes["spoke"], array.sizes["sample"])
    repeated = replace(plane, points=np.tile(plane.points, (1, size, 1, 1)))
    offsets = np.repeat(np.arange(size) - found.centre, plane.counts[0])
    stack = trajectories.with_partitions(repeated, offsets, planes)
    return _open_spokes(info, Samples(array, STACK, aligns=options.align is not False), stack, options, notes)


def _open_spokes(
    info: SourceInfo, samples: Samples, stored: trajectories.Trajectory | None, options: ReadOptions, notes: list[str]
) -> RadialArray:
    check_count(samples.count)
    index, example = samples.example()
    centre = None if stored or options.delay is not None or options.domain else echo_sample(example)
    trajectory = stored or trajectories.from_angles(options, example.shape[1], example.shape[2], centre)
    in_time = [name for name in samples.counts if axis_name(name) in ("frame", "repetition")]
    if stored is None and len(in_time) == 1:
        axis, frames = in_time[0], samples.counts[in_time[0]]
        onward = replace(with_continued_angles(trajectory, options, frames, centre), frame_axes=((axis, frames),))
        first, second = samples.read(0), samples.read(int((onward.frames_for(samples.counts) == 1).argmax()))
        readings = (onward.measurement(second, 1), trajectory.measurement(second, 0), trajectory.measurement(first, 0))
        trajectory = onward if agreement_gain(*readings, same_phase=False) > CLEARLY else trajectory
    info = replace(info, files=tuple(dict.fromkeys(info.files + trajectory.files)))
    info = _describe(info, samples, [*notes, *trajectory.notes])
    source = RadialArray(info, samples, trajectory, trajectory.frames_for(samples.counts))
    measured = source.load(index).acquired
    if options.domain is None:
        trajectories.check_centre(measured)
    notes = [*info.notes, *dead_time_notes(measured, trajectory.counts[1])]
    source.info = replace(info, notes=tuple(notes), warnings=(*info.warnings, *gap_warnings(measured)))
    if options.field_of_view is not None:
        source.info = _with_voxel_size(source.info, options, trajectory.shape)
    return source


def _with_voxel_size(info: SourceInfo, options: ReadOptions, grid: tuple[int, ...]) -> SourceInfo:
    axes = max(len(grid), np.size(options.field_of_view or 0))
    lengths, notes = options.millimetres(axes), list(info.notes)
    if axes == 2:
        example = override("field_of_view", [5, *lengths])
        notes.append(f"Its slices are taken to be 1 mm thick. For 5 mm, give {example}.")
    size = voxel_size(*np.divide([1, *lengths][-3:], (1, *grid)[-3:]))
    return replace(info, voxel_size=size, notes=tuple(notes))
