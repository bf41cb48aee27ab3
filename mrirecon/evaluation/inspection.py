"""What `mrirecon inspect` says and shows about one input."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from mrirecon.core.findings import Finding
from mrirecon.core.readouts import Readout, readout_kind
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.guards import sizes
from mrirecon.data.layout import direction_names
from mrirecon.data.source import SourceInfo
from mrirecon.evaluation.figures import central_planes, draw_sampling, grey, save_panels, white_level
from mrirecon.physics.coils.calibration import calibration_data, region_shape
from mrirecon.physics.fourier import crop_like_fastmri, root_sum_of_squares
from mrirecon.physics.operators import DataTerm

_LABEL_WIDTH = 14


def describe(info: SourceInfo, scan: Scan, index: int, findings: Sequence[Finding] = ()) -> str:
    """A labelled line for each fact about the source, and about its scan number `index`."""
    measured = scan.acquired
    image = sizes(scan.output_shape or measured.shape)
    if scan.output_shape not in (None, measured.shape):
        image += f", cropped from {sizes(measured.shape)}"
    count = f"{info.count} (showing {index})" if info.count > 1 else f"{info.count}"
    rows = [
        ("format", info.format),
        ("axes", ", ".join(f"{name} {size}" for name, size in info.axes)),
        ("slices" if len(measured.shape) == 2 else "volumes", count),
        ("coils", f"{measured.coils}" if measured.maps is None else f"{measured.coils}, with maps"),
        ("image", image),
        (
            "voxel",
            " × ".join(f"{size:.3g}" for size in info.voxel_size) + " mm (slice, y, x)" if info.voxel_size else "",
        ),
        ("orientation", _orientation(info, index)),
        ("sampling", _sampling(measured)),
        ("calibration", _calibration(measured)),
        ("reference", _reference(scan)),
        *(("note", note) for note in info.notes),
        *(("correction", str(finding)) for finding in findings),
        *(("warning", warning) for warning in info.warnings),
    ]
    others = f" and {len(info.files) - 1} more files" if len(info.files) > 3 else ""
    return "\n".join([f"{info.files[0]}{others}", *(labelled(label, text) for label, text in rows if text)])


def labelled(label: str, text: str) -> str:
    return textwrap.indent(label.ljust(_LABEL_WIDTH - 2) + " " + text, "  ")


def _orientation(info: SourceInfo, index: int) -> str:
    if (affines := info.full_layout.affines) is None:
        return "not stated"
    _, y, x = direction_names(affines[index])
    return f"y runs to the {y}, and x to the {x}"


def _sampling(measured: Measurement) -> str:
    if measured.trajectory is not None:
        kind = readout_kind(measured.trajectory)
        _, spokes, samples = measured.kspace.shape
        rate = f"R = {measured.acceleration:.2f}" if measured.acceleration > 1 else "at or above the Nyquist rate"
        return (
            f"{'non-Cartesian' if kind is Readout.CURVE else 'radial'}, {spokes} {kind}s of {samples} samples, {rate}"
        )
    return "Cartesian, " + ("fully sampled" if measured.fully_sampled else f"R = {measured.acceleration:.2f}")


def _calibration(measured: Measurement) -> str:
    if measured.mask is None or measured.fully_sampled:
        return ""
    shape = region_shape(calibration_data(measured)[1])
    if min(shape) < 2:
        return "none: the centre of k-space is not fully sampled"
    return sizes(shape) + (" at the centre" if measured.calibration is None else ", acquired separately")


def _reference(scan: Scan) -> str:
    if scan.acquired.mask is None:
        return "all the readouts, when R thins them"
    if not scan.acquired.fully_sampled:
        return "none, so there will be no score"
    return "the full scan" if scan.reference is None else "stored in the file"


def save_preview(path: Path, measured: Measurement) -> None:
    """Draw the sampling pattern beside the zero-filled image."""
    magnitude = root_sum_of_squares(DataTerm(measured).zero_filled_coils)
    image = crop_like_fastmri(magnitude, measured.crop or measured.shape).numpy()
    mask, trajectory = (None if part is None else part.numpy() for part in (measured.mask, measured.trajectory))
    planes = [grey(plane, white_level(image)) for plane in central_planes(image)]
    save_panels(path, {"sampling": [draw_sampling(mask, trajectory, measured.shape)], "zero-filled": planes})
