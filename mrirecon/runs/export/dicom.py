"""DICOM: the magnitude as derived images, a series for each echo, frame and so on. It names no patient."""

import hashlib
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrirecon.core.atomic import atomic_path
from mrirecon.data.formats.guards import import_extra
from mrirecon.runs.export.plane_layout import PlaneLayout

SCALED_BY = "Magnitude times "
_WARNING = "NOT FOR DIAGNOSIS"
_WHITE = 2**15 - 1  # some viewers take every pixel for signed
# How viewers expect a sagittal, a coronal and an axial image: the directions of a column and of a row.
_UPRIGHT = np.array([[[0, 0, -1], [0, 1, 0]], [[0, 0, -1], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]])
_UNKNOWN = (
    *("PatientName", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "ReferringPhysicianName", "StudyID"),
    *("AccessionNumber", "Manufacturer", "Laterality"),
)
_UNKNOWN_OF_MR = (
    *("PatientPosition", "PositionReferenceIndicator", "ScanOptions", "MRAcquisitionType"),
    *("RepetitionTime", "EchoTime", "EchoTrainLength"),
)


def write_dicom(folder: Path, magnitude: h5py.Dataset, planes: PlaneLayout, upright: bool) -> None:
    """Write DICOM: with a position as MR images, and without one as secondary captures, which need none."""
    pydicom, layout = import_extra("pydicom", "dicom"), planes.layout
    content, peak, white = _survey(magnitude, planes)
    scale = _WHITE / (peak or 1)
    kind = pydicom.uid.SecondaryCaptureImageStorage if layout.affines is None else pydicom.uid.MRImageStorage
    for series, stack in enumerate(planes.stacks(), 1):
        names = [f"{axis} {index}" for axis, index in zip(layout.axes[:-1], layout.places[stack[0]], strict=False)]
        for instance, plane in enumerate(stack, 1):
            pixels = np.round(magnitude[plane].astype(np.float64) * scale).astype("<u2")
            values: dict[str, Any] = {
                **dict.fromkeys(_UNKNOWN),
                "SOPClassUID": kind,
                "SOPInstanceUID": _uid(content, "image", plane),
                "SeriesInstanceUID": _uid(content, "series", series),
                "StudyInstanceUID": _uid(content, "study"),
                "PatientID": f"mrirecon-{content[:12]}",  # viewers merge all images that have none into one patient
                "Modality": "MR",
                "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
                "SeriesNumber": series,
                "InstanceNumber": instance,
                "SeriesDescription": " ".join([f"{_WARNING} mrirecon", *names])[:64],
                "ImageComments": f"{_WARNING}. A research reconstruction.",
                "DerivationDescription": f"{SCALED_BY}{scale:.9g}",
                "ManufacturerModelName": "mrirecon",
                "SoftwareVersions": version("mrirecon"),
                "WindowCenter": round(white * scale / 2),
                "WindowWidth": max(round(white * scale), 1),
            }
            if layout.affines is None:
                values |= {"ConversionType": "WSD", "PatientOrientation": None}
                if planes.voxel_size is not None:
                    values["PixelSpacing"] = _decimals(planes.voxel_size[1:])
            else:
                pixels, affine = _turned(pixels, layout.affines[plane]) if upright else (pixels, layout.affines[plane])
                values |= _of_mr_image(affine) | {"FrameOfReferenceUID": _uid(content, "place")}
            known = {"TriggerTime": layout.times, "EchoTime": layout.echo_times}
            values |= {name: _decimals([times[plane]])[0] for name, times in known.items() if times is not None}
            image = pydicom.Dataset()
            image.update(values)
            image.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16, generate_instance_uid=False)
            image.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
            with atomic_path(folder / f"{plane:0{max(len(str(len(magnitude) - 1)), 3)}}.dcm") as temporary:
                image.save_as(temporary, enforce_file_format=True)


def _survey(magnitude: h5py.Dataset, planes: PlaneLayout) -> tuple[str, float, float]:
    """A hash of the images and their places, their peak, and the level that is shown as white."""
    content, peak, white = hashlib.sha256(planes.layout.places.tobytes()), 0.0, 0.0
    content.update(b"" if planes.layout.affines is None else planes.layout.affines.tobytes())
    for plane in magnitude:
        content.update(plane.tobytes())
        peak, white = max(peak, float(plane.max())), max(white, float(np.percentile(plane, 99.9)))
    return content.hexdigest(), peak, white or peak


def _uid(*parts: object) -> str:
    """The same images get the same UIDs, so an archive that is sent them twice keeps them once."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, repr(('mrirecon', *parts))).int}"


def _turned(pixels: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Transposed and flipped to the nearest of the usual views."""
    units = affine[:3, 1:3].T / np.linalg.norm(affine[:3, 1:3], axis=0)[:, None]
    wanted = _UPRIGHT[np.abs(np.cross(*units)).argmax()]
    swapped = np.abs(units[::-1] @ wanted.T).trace() > np.abs(units @ wanted.T).trace()
    pixels, affine = (pixels.T, affine[:, [0, 2, 1, 3]]) if swapped else (pixels, affine.copy())
    for axis, direction in enumerate(wanted):
        if affine[:3, axis + 1] @ direction < 0:
            affine[:3, 3] += (pixels.shape[axis] - 1) * affine[:3, axis + 1]
            pixels, affine[:3, axis + 1] = np.flip(pixels, axis), -affine[:3, axis + 1]
    return pixels, affine


def _of_mr_image(affine: np.ndarray) -> dict[str, Any]:
    thickness, *spacing = np.linalg.norm(affine[:3, :3], axis=0)
    row = affine[:3, 2] / spacing[1]
    column = affine[:3, 1] - (affine[:3, 1] @ row) * row
    return {
        **dict.fromkeys(_UNKNOWN_OF_MR),
        "ScanningSequence": "RM",  # research mode
        "SequenceVariant": "NONE",
        "ImagePositionPatient": _decimals(affine[:3, 3]),
        "ImageOrientationPatient": _decimals([*row, *column / np.linalg.norm(column)]),
        "PixelSpacing": _decimals(spacing),
        "SliceThickness": _decimals([thickness])[0],
    }


def _decimals(values: Any) -> list[str]:
    """DICOM's have at most 16 characters."""
    return [f"{round(float(value), 9) + 0.0:.9g}" for value in values]
