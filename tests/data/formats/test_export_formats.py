import h5py
import nibabel
import numpy as np
from PIL import Image
from scan_files import assert_close, coil_images, write_hdf5

from mrirecon.runs.export.formats import export

IMAGE = coil_images(coils=3)


def finished(folder, image=IMAGE):
    return write_hdf5(folder / "scan.v2.h5", reconstruction=np.abs(image), image=image)


def test_nifti_has_the_magnitude_and_voxel_size(tmp_path):
    with h5py.File(path := finished(tmp_path), "a") as file:
        file.attrs["voxel_size"] = 4.0, 0.5, 0.75
    export(path, ["nifti"])
    written = nibabel.load(tmp_path / "scan.v2.nii.gz")
    assert_close(written.get_fdata(), np.abs(IMAGE).transpose(1, 2, 0))
    assert written.header.get_zooms() == (0.5, 0.75, 4)
    assert written.header.get_xyzt_units()[0] == "mm"
    assert len(list(tmp_path.iterdir())) == 2


def test_cfl_has_the_complex_image(tmp_path):
    export(finished(tmp_path), ["cfl"])
    shape = [int(size) for size in (tmp_path / "scan.v2.hdr").read_text().splitlines()[1].split()]
    assert_close(
        np.fromfile(tmp_path / "scan.v2.cfl", "<c8").reshape(shape, order="F").squeeze(), IMAGE.transpose(1, 2, 0)
    )


def test_pngs_share_one_grey_scale(tmp_path):
    ramp = np.linspace(0, 1e-9, 768, dtype=np.float32).reshape(32, 24)
    export(finished(tmp_path, np.stack([ramp, ramp / 2, 0 * ramp])), ["png"])
    pictures = [np.array(Image.open(path)) for path in sorted((tmp_path / "scan.v2_png").iterdir())]
    assert [picture.max() for picture in pictures] == [255, 128, 0]
    assert_close(pictures[0] / 255, ramp * 1e9, 0.01)
