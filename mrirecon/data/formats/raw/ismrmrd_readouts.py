"""The acquisitions of an ISMRMRD file, and what each of their flags and counters is taken to mean."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.arrays.hdf5 import open_hdf5, written
from mrirecon.data.formats.guards import check_size, to_tensor
from mrirecon.data.formats.raw.ismrmrd_header import Header
from mrirecon.data.formats.raw.readouts import COUNTERS, READOUT, TICK, Findings, Readouts, Role, groups_of, trimmed
from mrirecon.data.formats.raw.series import separate_by, separate_positions


def _bits(*flags: int) -> np.uint64:
    return np.uint64(sum(1 << (flag - 1) for flag in flags))


# Flags 1 to 18 and 25 mark the first and the last of something, and 57 to 64 are the user's own.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGE, _REVERSED, _COIL_CORRECTION = map(_bits, (19, 20, 21, 22, 29))
_PHASE_CORRECTION, _STABILISATION = _bits(24), _bits(30, 31)
_NOT_IMAGING = _bits(23, 26, 27, 28) | _PHASE_CORRECTION | _STABILISATION  # navigators, feedback and dummies
_COMPRESSED = _bits(53, 54, 55, 56)
_CENTRE_LINE, _CENTRE_PARTITION = 5, 6  # the user counters in which siemens_to_ismrmrd keeps them
_LEAST_REPEATED = 0.5  # the share of lines that a user counter must repeat to mean other images
_MOST_PACKED = 20  # HDF5 compresses the headers alone, and never the samples
_LONGEST_TABLE = 3000  # millimetres. Siemens stores micrometres from the table's home, which are no offset
BLOCK = 256  # acquisitions read at a time
_OTHERS = np.dtype(
    [("user", "u2", (8,)), ("flags", "u8"), ("channels", "u8"), ("dwell", "f4"), ("table", "f4", (3,)), ("space", "u2")]
)


@dataclass
class Acquisitions(Readouts):
    path: Path
    group: str
    table: np.ndarray
    dwell_time: float | None = None  # microseconds

    def _field(self, rows: np.ndarray, name: str) -> list[np.ndarray]:
        addresses, order = np.unique(rows["address"], return_inverse=True)
        with open_hdf5(self.path) as file:
            data = file[self.group]["data"]
            blocks = [data[addresses[start : start + BLOCK]][name] for start in range(0, len(addresses), BLOCK)]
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
        """The trajectory `(spoke, sample, component)` as stored; there may be no components."""
        stored = zip(self._field(rows, "traj"), rows, strict=True)
        points = [
            trimmed(values.reshape(row["samples"], values.size // row["samples"]).T, row).T for values, row in stored
        ]
        return to_tensor(np.stack(points), "its trajectory", np.float32).numpy()


def read_acquisitions(path: Path, group: str, data: h5py.Dataset, header: Header, findings: Findings) -> Acquisitions:
    check_size(written(data, _MOST_PACKED).shape, data.dtype.itemsize)
    # Whole records are read, because HDF5 leaks the samples when it is asked for the headers alone.
    parts = [_rows(data[start : start + BLOCK]["head"], start, header) for start in range(0, len(data), BLOCK)]
    table, others = map(np.concatenate, zip(*parts, strict=True))
    readouts = Acquisitions(path, group, table)
    readouts.direction = -1 if header.is_siemens else 1
    if (others["flags"] & _COMPRESSED).any():
        raise DataError("its acquisitions are marked as compressed. Convert it again without compression.")
    readouts.settle_times(() if header.is_pulseq else header.echo_times)
    _settle_gain_flag(readouts, findings)
    _check_imaging(readouts, others, findings)
    _settle_place(table, others["table"][readouts.has(Role.IMAGE)], header, findings)
    _settle_calibration(table, others["space"], header, findings)
    for number in range(others["user"].shape[1]):
        separate_by(
            readouts,
            others["user"][:, number],
            into="set",
            what=f"idx.user[{number}]",
            findings=findings,
            least_repeated=_LEAST_REPEATED,
        )
    separate_positions(readouts, findings)
    return readouts


def _rows(heads: np.ndarray, start: int, header: Header) -> tuple[np.ndarray, np.ndarray]:
    table, counters, main = np.zeros(len(heads), READOUT), heads["idx"], header.encodings[0]
    table["address"] = start + np.arange(len(heads))
    table["role"] = _roles(heads, main.embedded_calibration)
    table["reversed"], table["other_gain"] = (heads["flags"] & flag != 0 for flag in (_REVERSED, _COIL_CORRECTION))
    table["coils"], table["samples"] = heads["active_channels"], heads["number_of_samples"]
    table["discard"] = np.stack([heads["discard_pre"], heads["discard_post"]], axis=1)
    table["centre"] = np.where(heads["center_sample"] > 0, heads["center_sample"], table["samples"] // 2)  # 0 is unset
    steps = np.stack([counters["kspace_encode_step_2"], counters["kspace_encode_step_1"]], 1).astype(int)
    centres = np.array(
        [
            (item.partitions.centre or item.encoded.matrix[0] // 2, item.lines.centre or item.encoded.matrix[2] // 2)
            for item in header.encodings
        ]
    )[heads["encoding_space_ref"] % len(header.encodings)]
    table["view"], (table["partition"], table["line"]) = steps[:, 1], (steps - centres).T
    stated = counters["user"][:, [_CENTRE_PARTITION, _CENTRE_LINE]]
    table["other_centre"] = np.where(stated > 0, stated - centres, 0)
    for step, limits, chop in zip(steps.T, (main.partitions, main.lines), ("chopz", "chopy"), strict=True):
        table["stray"] |= (limits.last > 0) & ((step < limits.first) | (step > limits.last))
        table["negated"] ^= (header.numbers.get(chop, 1) == 0) & (step % 2 == 1)  # in mridata.org's GE files
    with np.errstate(all="ignore"):
        table["position"] = np.nan_to_num((heads["position"] * heads["slice_dir"]).sum(1))
    table["place"] = np.stack([heads[name] for name in ("position", "slice_dir", "read_dir", "phase_dir")], 1)
    table["place"][:, 1:] *= -1 if header.is_siemens else 1  # its scanners make images by the forward transform
    for name in ("repetition", "set", "phase", "slice", "average", "segment"):
        table[name] = counters[name]
    table["echo"] = counters["contrast"]
    table["time"] = TICK * heads["acquisition_time_stamp"].astype(float)
    table["since_trigger"] = TICK * heads["physiology_time_stamp"][:, 0]
    others = np.zeros(len(heads), _OTHERS)
    others["user"], others["flags"], others["space"] = counters["user"], heads["flags"], heads["encoding_space_ref"]
    others["channels"] = np.bitwise_xor.reduce(heads["channel_mask"], axis=1)
    others["dwell"], others["table"] = heads["sample_time_us"], heads["patient_table_position"]
    return table, others


def _roles(heads: np.ndarray, embedded: bool) -> np.ndarray:
    """Embedded calibration lines come from the imaging sequence itself, so they belong to the image."""
    flags, main = heads["flags"], heads["encoding_space_ref"] == 0
    both = Role.IMAGE | Role.CALIBRATION
    cases = (
        (flags & _NOISE != 0, Role.NOISE),
        (main & (flags & (_NOT_IMAGING | (0 if embedded else _CALIBRATION)) == _PHASE_CORRECTION), Role.PHASE),
        (flags & _NOT_IMAGING != 0, 0),
        (flags & _CALIBRATION_AND_IMAGE != 0, np.where(main, both, Role.CALIBRATION)),
        (flags & _CALIBRATION != 0, np.where(main & embedded, both, Role.CALIBRATION)),
    )
    return np.select([case for case, _ in cases], [np.uint8(role) for _, role in cases], main * np.uint8(Role.IMAGE))


def _settle_gain_flag(readouts: Acquisitions, findings: Findings) -> None:
    """Flag 29 marks a prescan for coil correction. But siemens_to_ismrmrd sets it on lines of another receiver gain."""
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    marked, plain = imaging & table["other_gain"], imaging & ~table["other_gain"]
    if not marked.any() or not plain.any():
        return
    lines = groups_of(*(table[name] for name in (*COUNTERS, "average", "partition", "line")))
    alike = np.isin(groups_of(table["coils"], table["samples"]), groups_of(table["coils"], table["samples"])[plain])
    prescan = marked if np.isin(lines[marked & alike], lines[plain]).any() else marked & ~alike
    table["role"][prescan] = 0
    if prescan.any():
        findings.notes.append(f"Left out {prescan.sum()} readouts of a prescan for coil correction.")
    if (marked & ~prescan).any():
        findings.warnings.append(
            f"{(marked & ~prescan).sum()} lines are marked for raw data correction, and the file lacks its factors. If "
            "they were received at another gain, the image is blurred or its edges are enhanced. Use the twix file."
        )


def _check_imaging(readouts: Acquisitions, others: np.ndarray, findings: Findings) -> None:
    table, imaging = readouts.table, readouts.has(Role.IMAGE)
    if not imaging.any():
        return
    scans = groups_of(*(table[name][imaging] for name in COUNTERS))
    if groups_of(scans, others["channels"][imaging].view("i8")).max() > scans.max():
        raise DataError("the readouts of one image come from different sets of coils, by their channel masks.")
    if groups_of(scans, np.round(1000 * np.nan_to_num(others["dwell"][imaging]))).max() > scans.max():
        findings.warnings.append(
            "The readouts of one image differ in their dwell time, and are taken to be spaced alike."
        )
    readouts.dwell_time = dwell if (dwell := float(others["dwell"][imaging][0])) > 0 else None
    if count := int((others["flags"] & _STABILISATION != 0).sum()):
        findings.notes.append(f"Its {count} readouts for phase stabilisation are not applied.")
    if count := int(((table["role"] == 0) & (others["space"] > 0) & (others["flags"] & _NOT_IMAGING == 0)).sum()):
        findings.warnings.append(f"Only the first encoding space is read, which leaves out {count} readouts.")


def _settle_place(table: np.ndarray, table_positions: np.ndarray, header: Header, findings: Findings) -> None:
    """Positions count from the isocentre. The header's table offset takes them to the landmark, DICOM's origin."""
    table["place"][:, 0] += header.table_offset
    if header.encodings[0].encoded.was_in_metres:
        table["place"][:, 1:] *= not table["place"][:, 0].any()  # those may be in metres too
        findings.warnings.append("Its field of view is below 1 mm, and is taken to be in metres.")
    if len(table_positions) and np.ptp(table_positions, axis=0).max() > 0:
        table["place"][:, 1:] = 0
        findings.warnings.append("The patient table moved during the scan, so the images are given no position.")
    elif not any(header.table_offset) and 0 < np.abs(table_positions).max(initial=0) < _LONGEST_TABLE:
        findings.warnings.append(
            "Its patient table is not at zero, and its header has no relativeTablePosition. Positions count from the "
            "isocentre, and may differ from those of the scanner's images by the table's offset."
        )


def _settle_calibration(table: np.ndarray, spaces: np.ndarray, header: Header, findings: Findings) -> None:
    """A separate reference scan may have another field of view, and may number its few lines from 0."""
    for number, item in enumerate(header.encodings):
        own = (table["role"] == Role.CALIBRATION) & (spaces == number)
        fields = np.array([space.encoded.field_of_view[1:] for space in (item, header.encodings[0])])
        if own.any() and fields.all() and not np.allclose(fields[0], fields[1], rtol=0.05):
            table["role"][own] = 0
            findings.warnings.append(
                "Its calibration scan has another field of view than the image, so it is not used."
            )
    separate = table["role"] == Role.CALIBRATION
    if separate.any() and not (table["role"] == Role.IMAGE | Role.CALIBRATION).any():
        for name in ("line", "partition"):
            low, high = table[name][separate].min(), table[name][separate].max()
            if not low <= 0 <= high:
                table[name][separate] -= (low + high + 1) // 2
