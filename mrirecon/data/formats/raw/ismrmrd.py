"""ISMRMRD (MRD) files: an XML header and a list of acquisitions, in HDF5."""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.arrays.hdf5 import open_hdf5, text_of
from mrirecon.data.formats.detect import stem
from mrirecon.data.formats.guards import FileSource, check_size, to_tensor
from mrirecon.data.formats.options import RADIAL_KEYS, ReadOptions, choices, override
from mrirecon.data.formats.raw.cartesian import Encoding, open_raw_cartesian
from mrirecon.data.formats.raw.ismrmrd_header import EncodingHeader, parse_encodings
from mrirecon.data.formats.raw.radial import Locator, open_raw_radial, stated_spokes
from mrirecon.data.formats.raw.readouts import READOUT, Readouts, Role, trimmed, whitening_from_noise
from mrirecon.data.formats.trajectory import EDGES, Trajectory, from_points
from mrirecon.data.source import SourceInfo

# Flag n is bit n - 1.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGE, _REVERSED = (1 << (flag - 1) for flag in (19, 20, 21, 22))
_NOT_IMAGING = sum(1 << (flag - 1) for flag in (23, 24, 26, 27, 28, 29, 30, 31))  # navigators, feedback, dummies
_BLOCK = 256  # acquisitions read at a time


def ismrmrd_groups(file: h5py.File) -> list[str]:
    """The groups that hold a header and acquisitions. Nearly always there is one, named `dataset`."""
    groups = {name: item for name in file if isinstance(item := file.get(name), h5py.Group) and "xml" in item}
    records = {name: group.get("data") for name, group in groups.items()}
    return [name for name, data in records.items() if isinstance(data, h5py.Dataset) and data.dtype.names]


@dataclass
class Acquisitions(Readouts):
    path: Path
    group: str
    table: np.ndarray

    def _field(self, rows: np.ndarray, name: str) -> list[np.ndarray]:
        addresses, order = np.unique(rows["address"], return_inverse=True)
        with open_hdf5(self.path) as file:
            data = file[self.group]["data"]
            blocks = [data[addresses[start : start + _BLOCK]][name] for start in range(0, len(addresses), _BLOCK)]
        return list(np.concatenate(blocks)[order])

    def fetch(self, rows: np.ndarray) -> list[np.ndarray]:
        fetched = []
        for values, row in zip(self._field(rows, "data"), rows, strict=True):
            if values.size != 2 * int(row["coils"]) * int(row["samples"]):
                raise DataError(
                    f"acquisition {row['address']} declares {row['coils']} coils of {row['samples']} samples, but "
                    f"holds {values.size // 2} values. It is damaged."
                )
            fetched.append(values.astype(np.float32).view(np.complex64).reshape(row["coils"], row["samples"]))
        return fetched

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        """`(spoke, sample, component)` as stored; there may be no components."""
        stored = zip(self._field(rows, "traj"), rows, strict=True)
        points = [
            trimmed(values.reshape(row["samples"], values.size // row["samples"]).T, row).T for values, row in stored
        ]
        return to_tensor(np.stack(points), "its trajectory", np.float32).numpy()


def open_ismrmrd(path: Path, options: ReadOptions) -> FileSource:
    options.allow_only(["key", "maps", *RADIAL_KEYS], "an ISMRMRD file")
    with open_hdf5(path) as file:
        groups = ismrmrd_groups(file)
        group = options.key.strip("/") if options.key else groups[0]
        if options.key is None and len(groups) > 1:
            raise DataError(f"it holds several scans. Choose with {choices('key', groups)}.")
        headers = parse_encodings(text_of(file[group]["xml"]))
        data = file[group]["data"]
        check_size(data.shape, data.dtype.itemsize)
        # Whole records are read, because HDF5 leaks the samples when it is asked for the headers alone.
        starts = range(0, len(data), _BLOCK)
        table = np.concatenate([_table(data[start : start + _BLOCK]["head"], start, headers) for start in starts])
    header, readouts = headers[0], Acquisitions(path, group, table)
    _centre_calibration(table)
    notes = ("Read the first of its encoding spaces.",) if len(headers) > 1 else ()
    info = SourceInfo(stem(path), "ISMRMRD", 0, (path,), notes=notes)
    imaging = readouts.with_role(Role.IMAGE)
    whitening = whitening_from_noise(readouts, options)
    if header.trajectory == "epi":
        raise DataError("it is an EPI scan, which needs a regridding and ghost correction that mrirecon does not have.")
    if header.trajectory == "cartesian" and not options.radial:
        options.refuse(RADIAL_KEYS, "a Cartesian scan")
        return open_raw_cartesian(info, readouts, _cartesian_encoding(header), whitening)
    locate: Locator
    if options.radial or not readouts.coordinates(imaging[:1] if len(imaging) else table[:1]).size:
        locate = stated_spokes(info, readouts, options)
    else:
        options.refuse(["angle_start", "delay"], "a file's own trajectory")
        locate = _own_trajectory(readouts, header, options)
    return open_raw_radial(info, readouts, locate, whitening, *header.recon.pixel[:2])


def _table(heads: np.ndarray, start: int, headers: list[EncodingHeader]) -> np.ndarray:
    table, counters = np.zeros(len(heads), READOUT), heads["idx"]
    table["address"] = start + np.arange(len(heads))
    table["role"] = _roles(heads, headers[0].embedded_calibration)
    table["reversed"] = heads["flags"] & _REVERSED != 0
    table["coils"], table["samples"] = heads["active_channels"], heads["number_of_samples"]
    table["discard"] = np.stack([heads["discard_pre"], heads["discard_post"]], axis=1)
    table["centre"] = np.where(heads["center_sample"] > 0, heads["center_sample"], table["samples"] // 2)  # 0 is unset
    table["view"] = counters["kspace_encode_step_1"]
    centres = np.array([_centres(header) for header in headers])[heads["encoding_space_ref"] % len(headers)]
    table["partition"] = counters["kspace_encode_step_2"] - centres[:, 0]
    table["line"] = table["view"] - centres[:, 1]
    with np.errstate(all="ignore"):
        table["position"] = np.nan_to_num((heads["position"] * heads["slice_dir"]).sum(1))
    for name in ("repetition", "set", "phase", "slice"):
        table[name] = counters[name]
    table["echo"] = counters["contrast"]
    return table


def _roles(heads: np.ndarray, embedded: bool) -> np.ndarray:
    """Embedded calibration lines come from the imaging sequence itself, so they belong to the image."""
    flags, main = heads["flags"], heads["encoding_space_ref"] == 0
    both = Role.IMAGE | Role.CALIBRATION
    cases = (
        (flags & _NOISE != 0, Role.NOISE),
        (flags & _NOT_IMAGING != 0, 0),
        (flags & _CALIBRATION_AND_IMAGE != 0, np.where(main, both, Role.CALIBRATION)),
        (flags & _CALIBRATION != 0, np.where(main & embedded, both, Role.CALIBRATION)),
    )
    return np.select([case for case, _ in cases], [np.uint8(role) for _, role in cases], main * np.uint8(Role.IMAGE))


def _centres(header: EncodingHeader) -> tuple[int, int]:
    """The counters at the centre of k-space. Writers that do not fill them in leave 0."""
    partitions, _, lines = header.encoded.matrix
    return header.centre_partition or partitions // 2, header.centre_line or lines // 2


def _centre_calibration(table: np.ndarray) -> None:
    """A separate reference scan may number its few lines from 0, not by their place in the image."""
    separate = table["role"] == Role.CALIBRATION
    if separate.any() and not (table["role"] == Role.IMAGE | Role.CALIBRATION).any():
        for name in ("line", "partition"):
            low, high = table[name][separate].min(), table[name][separate].max()
            if not low <= 0 <= high:
                table[name][separate] -= (low + high + 1) // 2


def _cartesian_encoding(header: EncodingHeader) -> Encoding:
    """Oversampling shows in the fields of view; the matrix sizes tell it only where those are missing."""
    encoded, recon = header.encoded, header.recon
    if min(*encoded.field_of_view[1:], *recon.field_of_view[1:]) <= 0:
        kept = [min(new / old, 1) for new, old in zip(recon.matrix, encoded.matrix, strict=True)]
        return Encoding(encoded.matrix, tuple(kept), recon.field_of_view)
    pairs = list(zip(recon.field_of_view, encoded.field_of_view, strict=True))
    kept = [min(new / old, 1) if min(new, old) > 0 else 1 for new, old in pairs]
    # Fewer lines than the image has (a phase resolution below 100%) are padded, as far as square pixels.
    lines = round(encoded.field_of_view[2] / max(recon.pixel[2], encoded.pixel[1]))
    matrix = (*encoded.matrix[:2], max(encoded.matrix[2], lines))
    return Encoding(matrix, tuple(kept), tuple(min(pair) for pair in pairs))


@dataclass(frozen=True)
class OwnTrajectory:
    """The coordinates stored with each acquisition, times `scale`, are in the units that `options` state."""

    readouts: Acquisitions
    options: ReadOptions
    partitions: int
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    def __call__(self, rows: np.ndarray, index: int) -> Trajectory:
        stored = self.readouts.coordinates(rows) * self.scale
        points = stored[..., :2]  # in a 2D scan, a third component is a density weight
        if self.partitions > 1 and not np.ptp(self.readouts.with_role(Role.IMAGE)["partition"]):
            points = stored[..., [2, 0, 1]]
        elif self.partitions > 1:
            edge = EDGES.get(str(self.options.trajectory_units), self.partitions / 2)
            height = rows["partition"][:, None, None] * 2 * edge / self.partitions
            points = np.concatenate([np.broadcast_to(height, (*points.shape[:2], 1)), points], axis=-1)
        trajectory = from_points(points[None], self.options)
        return replace(trajectory, notes=self.notes + trajectory.notes)


def _own_trajectory(readouts: Acquisitions, header: EncodingHeader, options: ReadOptions) -> OwnTrajectory:
    """The format leaves the units open. They are inferred if the reach is the edge of k-space in one of them."""
    partitions = header.encoded.matrix[0]
    size = [partitions] * (partitions > 1) + list(header.recon.matrix[1:])
    own = OwnTrajectory(readouts, replace(options, image_size=options.image_size or size), partitions)
    if options.trajectory_units is not None:
        return own
    reach = np.abs(readouts.coordinates(readouts.with_role(Role.IMAGE)[:_BLOCK])[..., :2]).max()
    for units in ("cycles_per_pixel", "radians_per_pixel", "cycles_per_fov"):
        if 0.85 < reach / EDGES.get(units, size[-2] / 2) < 1.05:
            note = f"Inferred {override('trajectory_units', units)}: the trajectory reaches ±{reach:.4g}."
            return replace(own, options=replace(own.options, trajectory_units=units), notes=(note,))
    if 0.85 < reach / (header.encoded.matrix[1] / 2) < 1.05:
        note = f"Inferred that the trajectory, which reaches ±{reach:.4g}, counts cycles per encoded field of view."
        stated = replace(own.options, trajectory_units="cycles_per_fov")
        return replace(own, options=stated, scale=size[-2] / header.encoded.matrix[1], notes=(note,))
    return own
