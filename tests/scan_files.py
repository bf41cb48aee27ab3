"""A small synthetic scan, and writers for each format that share no code with the readers."""

import ctypes
import struct

import h5py
import numpy as np
import pytest

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.files import Files
from mrirecon.physics.operators import DataTerm

GOLDEN = 111.24611797498108


def fft(image, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def rss(coil_images):
    return np.sqrt((np.abs(coil_images) ** 2).sum(0))


def coil_images(shape=(32, 24), coils=4, seed=0):
    """An off-centre object with no symmetry, so that a flip, shift or transpose shows."""
    random = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij"))
    image = (np.linalg.norm(grid - 0.05, axis=0) < 0.7) * (1 + 0.4 * grid[-1] + 0.2 * random.random(shape))
    slopes = random.normal(size=(coils, len(shape))) * 0.5 + 1j * random.normal(size=(coils, len(shape)))
    noise = 1e-3 * random.normal(size=(coils, *shape))
    return (image * np.exp(np.tensordot(slopes, grid, 1)) + noise).astype(np.complex64)


def padded(images, axis, factor=2):
    """Images on a larger field of view, as oversampling gives them."""
    size = images.shape[axis]
    widths = [(0, 0)] * images.ndim
    before = int(size * factor) // 2 - size // 2
    widths[axis] = (before, int(size * factor) - size - before)
    return np.pad(images, widths)


def spokes(count=9, samples=32, step=GOLDEN, start=0.0, oversampling=1, delay=0.0):
    """(spoke, sample, axis) in cycles per field of view."""
    directions = np.exp(1j * np.radians(start + step * np.arange(count)))
    points = np.outer(directions, (np.arange(samples) - samples // 2 - delay) / oversampling)
    return np.stack([points.real, points.imag], -1)


def fourier_sum(images, points):
    y, x = (
        np.exp(-2j * np.pi * points[..., [axis]] * (np.arange(size) - size // 2) / size)
        for axis, size in enumerate(images.shape[1:])
    )
    return (np.einsum("cyx,psy,psx->cps", images, y, x, optimize=True) / np.sqrt(images[0].size)).astype(np.complex64)


def open_one(path, **options):
    (source,) = Files(path=str(path), **options).open()
    return source


def measured(path, index=0, **options):
    return open_one(path, **options).read(index).acquired


def images_of(measurement):
    return ifft(measurement.kspace.numpy(), tuple(range(1, measurement.kspace.ndim)))


def likeness(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def gridded(measurement):
    return rss(DataTerm(measurement).zero_filled_coils.numpy())


def refusal(path, **options):
    """The message with which a file is refused. It must name the file."""
    with pytest.raises((DataError, ConfigError)) as caught:
        open_one(path, **options)
    assert path.name in str(caught.value)
    return str(caught.value)


def assert_close(actual, expected, tolerance=1e-5):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def write_npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    path.write_bytes(array.astype(np.complex64).tobytes("F"))
    return path


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for key, array in arrays.items():
            file[key] = array
    return path


def write_fastmri(path, coils=2, **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    kspace = np.stack([fft(coil_images((24, 24), coils, seed)) for seed in (0, 1)]).astype(np.complex64)
    write_hdf5(path, kspace=kspace if coils > 1 else kspace[:, 0], ismrmrd_header=header_xml((24, 24), (24, 24)))
    with h5py.File(path, "a") as file:
        file.attrs.update({key: value for key, value in attributes.items() if value is not None})
    return path


def write_matlab_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file[key].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def header_xml(encoded, recon, lines=None, trajectory="cartesian", mode=None, recon_fov=None, encoded_fov=None):
    """Sizes are (readout, phase[, partition]), pixels 2 mm and slices 5 mm. `lines` is (centre, maximum)."""

    def space(name, matrix, fov):
        matrix = (*matrix, 1)[:3]
        fov = fov or (2 * matrix[0], 2 * matrix[1], 5 * matrix[2])
        sizes, lengths = (
            "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", item, strict=True)) for item in (matrix, fov)
        )
        return f"<{name}><matrixSize>{sizes}</matrixSize><fieldOfView_mm>{lengths}</fieldOfView_mm></{name}>"

    centre, last = lines or (encoded[1] // 2, encoded[1] - 1)
    parallel = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>" if mode else ""
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        "<subjectInformation><patientName>Secret^Name</patientName></subjectInformation><encoding>"
        f"{space('encodedSpace', encoded, encoded_fov)}{space('reconSpace', recon, recon_fov)}"
        f"<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{last}</maximum><center>{centre}"
        f"</center></kspace_encoding_step_1></encodingLimits><trajectory>{trajectory}</trajectory>{parallel}"
        "</encoding></ismrmrdHeader>"
    )


def write_ismrmrd(path, xml, readouts):
    """Each readout is a dict of `data`, and optionally `flags`, `traj`, counters and header fields."""
    import ismrmrd

    acquisitions = []
    for readout in map(dict, readouts):
        data, trajectory = readout.pop("data").astype(np.complex64), readout.pop("traj", None)
        acquisition = ismrmrd.Acquisition.from_array(data, None if trajectory is None else trajectory.astype("f4"))
        acquisition.center_sample = data.shape[1] // 2
        for flag in readout.pop("flags", ()):
            acquisition.set_flag(getattr(ismrmrd, f"ACQ_{flag}"))
        acquisition.idx.user[:] = readout.pop("user", [0] * 8)
        for name, value in readout.items():
            name = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}.get(name, name)
            setattr(acquisition.idx if hasattr(acquisition.idx, name) else acquisition, name, value)
        acquisitions.append(acquisition)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = acquisitions
    with h5py.File(path, "a") as file:
        file["dataset"].create_dataset("xml", data=[xml], dtype=h5py.string_dtype())
    return path


def lines_of(kspace, lines=None, **fields):
    return [{"data": kspace[..., line], "line": line, **fields} for line in lines or range(kspace.shape[-1])]


def write_twix(path, shape, measurements, old=False, settings="", config=""):
    """`measurements` are lists of readouts as for ISMRMRD. `old` writes software line VB, which holds only one."""
    protocol = (
        f"### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = {shape[0]}\nsKSpace.lPhaseEncodingLines = {shape[1]}\n"
        f"sSliceArray.asSlice[0].dThickness = 5.0\nsSliceArray.asSlice[0].dReadoutFOV = {2.0 * shape[0]}\n"
        f"sSliceArray.asSlice[0].dPhaseFOV = {2.0 * shape[1]}\nsSliceArray.asSlice[0].sNormal.dTra = 1.0\n"
        f"{settings}### ASCCONV END ###\n"
    )
    sections = {"Config": '<ParamString."PatientName"> { "Secret^Name" }\n' + config, "MeasYaps": protocol}
    header = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode() for name, text in sections.items()
    )
    header = struct.pack("<II", 10240, len(sections)) + header.ljust(10232, b"\0")
    end = {"data": np.zeros((1, 16)), "flags": ["ACQEND"]}
    bodies = [
        header + b"".join(_twix_block(item, shape, old) for item in [*readouts, end]) for readouts in measurements
    ]
    directory, offset = struct.pack("<II", 0, len(bodies)), 10240
    for body in bodies:
        directory += struct.pack("<IIQQ128x", 1, 1, offset, len(body))
        offset += len(body)
    path.write_bytes(bodies[0] if old else directory.ljust(10240, b"\0") + b"".join(bodies))
    return path


def _twix_block(readout, shape, old):
    from twixtools import mdh_def

    header, data = (mdh_def.VB17_header if old else mdh_def.Scan_header)(), readout["data"].astype(np.complex64)
    header.UsedChannels, header.SamplesInScan = data.shape
    header.CenterCol, header.CenterLin = data.shape[1] // 2, readout.get("centre_line", shape[1] // 2)
    header.Counter.Lin, header.Counter.Sli = readout.get("line", 0), readout.get("slice", 0)
    header.Counter.Eco, header.SliceData.SlicePos.Tra = readout.get("echo", 0), readout.get("height", 0)
    header.Counter.Seg = readout.get("segment", 0)
    header.TimeStamp, header.PMUTimeStamp = readout.get("stamp", 0), readout.get("trigger", 0)
    header.SliceData.Quaternion[:] = readout.get("quaternion", (0, 0, 0, 0))
    for flag in readout.get("flags", ()):
        mdh_def.add_flag(header, flag)
    if old:
        return b"".join(bytes(header) + coil.tobytes() for coil in data)
    return bytes(header) + b"".join(bytes(ctypes.sizeof(mdh_def.Channel_header)) + coil.tobytes() for coil in data)


def write_dicom(path, pixels, height=0.0, series="1.2.3", **fields):
    from pydicom.dataset import Dataset
    from pydicom.uid import MRImageStorage

    image = Dataset()
    image.SOPClassUID, image.SeriesInstanceUID, image.SeriesNumber = MRImageStorage, series, int(series[-1])
    image.PatientID, image.PatientName = "ID12345", "Secret^Name"
    image.ImageOrientationPatient, image.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, height]
    image.PixelSpacing, image.SliceThickness = [0.5, 0.75], 3
    image.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
    for name, value in fields.items():
        setattr(image, name, value)
    image.save_as(path, enforce_file_format=True)
    return path


def write_every_format(folder, images):
    """The k-space of (coil, y, x) images, once in each format that needs no overrides."""
    from scipy.io import savemat

    kspace, shape = fft(images).astype(np.complex64), images.shape[1:]
    last, oversampled = kspace.transpose(1, 2, 0), fft(padded(images, 1)).astype(np.complex64)
    xml = header_xml(oversampled.shape[1:], shape)
    savemat(folder / "v5.mat", {"raw": last, "echo_time": 3.0, "title": "a scan"})
    savemat(folder / "struct.mat", {"scan": {"raw": last, "echo_time": 3.0}}, do_compression=True)
    np.savez_compressed(folder / "packed.npz", data=kspace)
    return [
        *(folder / name for name in ("v5.mat", "struct.mat", "packed.npz")),
        write_npy(folder / "first.npy", kspace),
        write_npy(folder / "fortran.npy", np.asfortranarray(last.astype(">c16"))),
        write_npy(folder / "pairs.npy", np.stack([kspace.real, kspace.imag], -1)),
        write_npy(folder / "images.npy", images),
        write_cfl(folder / "plane01.cfl", last[:, :, None]),
        write_cfl(folder / "plane02.cfl", last[:, None]),
        write_cfl(folder / "plane12.cfl", last[None]),
        write_matlab_v73(folder / "v73.mat", raw=last),
        write_hdf5(folder / "generic.h5", **{"scan/data": kspace}),
        write_hdf5(folder / "fastmri.h5", kspace=oversampled[None], ismrmrd_header=xml),
        write_hdf5(
            folder / "skm_tea.h5",
            kspace=last[None, :, :, None],
            maps=np.ones((1, *last.shape, 1), "c8"),
            target=np.ones((1, *shape, 1, 1), "c8"),
        ),
        write_ismrmrd(folder / "ismrmrd.mrd", xml, lines_of(oversampled)),
        write_twix(folder / "new.dat", shape, [lines_of(oversampled)]),
        write_twix(folder / "old.dat", shape, [lines_of(oversampled)], old=True),
    ]
