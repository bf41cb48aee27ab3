"""DICOM images, grouped into series and sorted by position. No header text leaves this module."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.core.grouping import grouped
from mrirecon.core.text import counted
from mrirecon.data.formats.detect import Format, stem
from mrirecon.data.formats.guards import check_count, check_size, import_extra, reading, voxel_size
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.layout import Layout, centred_affine, is_orthonormal
from mrirecon.data.source import SourceInfo


@dataclass(frozen=True)
class Frame:
    """One DICOM frame. Those with equal `series` form a stack, and `position` runs along the slice normal.

    `place` holds the centre of its first pixel, and the directions of its z, y and x, if the file states them.
    """

    path: Path
    index: int
    series: tuple[object, ...]
    series_number: int
    instance: int
    position: float | None
    shape: tuple[int, int]
    spacing: tuple[float, float, float]
    slope: float
    intercept: float
    subject: str | None
    deflated: bool
    place: tuple[float, ...] | None


@dataclass
class DicomStack(ImageStack):
    info: SourceInfo
    frames: list[Frame]

    def load(self, index: int) -> np.ndarray:
        frame = self.frames[index]
        with reading(frame.path), warnings.catch_warnings(action="ignore"):
            pydicom = import_extra("pydicom", "dicom")
            file = pydicom.dcmread(frame.path) if frame.deflated else frame.path  # one frame cannot be sought in it
            try:
                pixels = pydicom.pixels.pixel_array(file, index=frame.index)
            except (RuntimeError, NotImplementedError) as error:
                raise DataError(
                    "its pixels are compressed in a way that cannot be decoded here. Export it uncompressed, or run "
                    '`pip install "pylibjpeg[all]"`.'
                ) from error
        return pixels * frame.slope + frame.intercept


def read_frames(path: Path) -> list[Frame]:
    """The frames of a file; none for a report, a colour screenshot or the like."""
    pydicom = import_extra("pydicom", "dicom")
    with warnings.catch_warnings(action="ignore"):  # pydicom's warnings quote header values
        header = pydicom.dcmread(path, defer_size=1024)
        if _is_cut_short(header, path.stat().st_size):
            raise DataError("it is cut short. Copy or export it again.")
        if "PixelData" not in header or header.get("SamplesPerPixel", 1) != 1:
            return []
        check_size((header.Rows, header.Columns))
        check_count(count := int(header.get("NumberOfFrames") or 1))
        if count > (held := _most_frames(path, header)):
            raise DataError(f"it declares {counted(count, 'frame')}, but has pixels for {held}. Export it again.")
        return [_frame(path, header, index) for index in range(count)]


def _is_cut_short(header: Any, file_size: int) -> bool:
    if "PixelData" not in header:
        return "SOPClassUID" not in header or "Image Storage" in header.SOPClassUID.name
    pixels, syntax = header.get_item("PixelData", keep_deferred=True), header.file_meta.TransferSyntaxUID
    return not (syntax.is_compressed or syntax.is_deflated) and pixels.value_tell + pixels.length > file_size


def _most_frames(path: Path, header: Any) -> int:
    """Every compressed frame has a fragment of its own, and one more holds their offsets."""
    pixels, syntax = header.get_item("PixelData", keep_deferred=True), header.file_meta.TransferSyntaxUID
    if not syntax.is_compressed:
        length = len(header.PixelData) if syntax.is_deflated else pixels.length
        return 8 * length // (header.Rows * header.Columns * header.BitsAllocated)
    with path.open("rb") as file:
        file.seek(pixels.value_tell)
        return import_extra("pydicom.encaps", "dicom").parse_fragments(file)[0] - 1


def _frame(path: Path, header: Any, index: int) -> Frame:
    def value(group: str, name: str, default: Any = None) -> Any:
        """Enhanced files keep in functional groups what classic ones keep at the top."""
        owners = [*header.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1]]
        owners += header.get("SharedFunctionalGroupsSequence", [])
        places = [*(item for owner in owners for item in owner.get(group, [])), header]
        return next((place.get(name) for place in places if place.get(name) not in (None, "")), default)

    stated = value("PlaneOrientationSequence", "ImageOrientationPatient")
    orientation = np.array([1, 0, 0, 0, 1, 0] if stated is None else stated, float)
    corner = value("PlanePositionSequence", "ImagePositionPatient")
    normal = np.cross(orientation[:3], orientation[3:])
    shape = (int(header.Rows), int(header.Columns))
    y, x = map(float, value("PixelMeasuresSequence", "PixelSpacing", (0, 0)))
    echo = value("MREchoSequence", "EffectiveEchoTime", header.get("EchoNumbers"))
    kind = str(value("MRImageFrameTypeSequence", "FrameType", header.get("ImageType")))
    parts = (str(value("MRImageFrameTypeSequence", name)) for name in ("ComplexImageComponent", "AcquisitionContrast"))
    contrast = (str(echo), kind, *parts)
    # A mosaic holds many slices in one picture, and its position is that of none of them.
    placed = stated is not None and corner is not None and "MOSAIC" not in kind
    patient = str(header.get("PatientID") or header.get("PatientName") or "")
    return Frame(
        path,
        index,
        series=(str(header.get("SeriesInstanceUID")), shape, contrast, tuple(orientation.round(2))),
        series_number=int(header.get("SeriesNumber") or 0),
        instance=int(header.get("InstanceNumber") or 0),
        position=None if corner is None else round(float(normal @ np.array(corner, float)), 3),
        shape=shape,
        spacing=(float(value("PixelMeasuresSequence", "SliceThickness", 0)), y, x),
        slope=float(value("PixelValueTransformationSequence", "RescaleSlope", 1)),
        intercept=float(value("PixelValueTransformationSequence", "RescaleIntercept", 0)),
        subject=hashlib.sha256(patient.encode()).hexdigest()[:16] if patient else None,
        deflated=header.file_meta.TransferSyntaxUID.is_deflated,
        place=(*map(float, corner), *normal, *orientation[3:], *orientation[:3]) if placed else None,
    )


def group_series(frames: Sequence[Frame]) -> list[DicomStack]:
    return [_stack(series) for series in grouped(frames, lambda frame: frame.series)]


def _stack(frames: list[Frame]) -> DicomStack:
    """Sort by position. Where positions repeat, as in a time series, each pass through them follows the last."""
    seen: Counter[float | None] = Counter()
    order = {}
    for frame in sorted(frames, key=lambda frame: (frame.instance, frame.index)):
        order[frame] = (seen[frame.position], frame.position or 0.0)
        seen[frame.position] += 1
    frames = sorted(frames, key=order.__getitem__)
    first, files = frames[0], tuple(dict.fromkeys(frame.path for frame in frames))
    gaps = np.diff(sorted(position for position in seen if position is not None))
    notes = []
    if len(frames) > len(seen):
        notes.append("Slice positions repeat or are missing, so instance numbers decide the order among them.")
    if len(gaps) and gaps.max() > 1.5 * gaps.min():
        notes.append(f"The slices lie {gaps.min():g} to {gaps.max():g} mm apart: some files may be missing.")
    thickness = float(np.median(gaps)) if len(gaps) else first.spacing[0]
    info = SourceInfo(
        name=stem(first.path) if len(files) == 1 else f"series{first.series_number}",
        format=str(Format.DICOM),
        count=len(frames),
        files=files,
        axes=(("slice", len(frames)), ("y", first.shape[0]), ("x", first.shape[1])),
        notes=tuple(notes),
        voxel_size=voxel_size(thickness, *first.spacing[1:]),
        subject=first.subject,
        simulated=True,
        layout=_layout(frames, np.array([order[frame] for frame in frames])),
    )
    return DicomStack(info, frames)


def _layout(frames: list[Frame], order: np.ndarray) -> Layout:
    """`order` holds each frame's pass and position. A frame without a position is a slice of its own."""
    if any(frame.position is None for frame in frames):
        return Layout.regular({"slice": len(frames)})
    affines = None
    if all(frame.place and min(frame.spacing[1:]) > 0 for frame in frames):
        places = np.array([frame.place for frame in frames]).reshape(-1, 4, 3)
        spacings = np.array([(frame.spacing[0] or 1, *frame.spacing[1:]) for frame in frames])
        if np.isfinite(places).all() and is_orthonormal(places[:, 1:]):
            steps = places[:, 1:] * spacings[..., None]
            affines = np.stack(
                [centred_affine(*pair, (1, 1), (1, 1)) for pair in zip(places[:, 0], steps, strict=True)]
            )
    return Layout.of({"frame": order[:, 0], "slice": order[:, 1]}, affines)
