import h5py
import numpy as np
import pytest
from scan_files import assert_close, coil_images, fft, header_xml, ifft, images_of, open_one, refusal, rss, write_hdf5

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.files import FastMri, SkmTea


def fastmri_kspace(shape=(48, 28), coils=3):
    """Two slices whose outer two phase lines on each side are zero padding."""
    kspace = np.stack([fft(coil_images(shape, coils, seed)) for seed in (0, 1)]).astype(np.complex64)
    kspace[..., :2] = kspace[..., -2:] = 0
    return kspace


def fastmri_header(crop, shape=(48, 28)):
    return header_xml(shape, crop, lines=(shape[1] // 2 - 2, shape[1] - 5))


def crop(image, shape):
    top, left = ((old - new) // 2 for old, new in zip(image.shape[-2:], shape, strict=True))
    return image[..., top : top + shape[0], left : left + shape[1]]


def test_fastmri_volumes_of_differing_size_match_their_references(tmp_path):
    for name, shape, coils, size in (("a", (48, 28), 3, (24, 24)), ("b", (40, 30), 5, (21, 21))):
        kspace = fastmri_kspace(shape, coils)
        reference = crop(rss(ifft(kspace).swapaxes(0, 1)), size)
        write_hdf5(
            tmp_path / f"{name}.h5",
            kspace=kspace,
            reconstruction_rss=reference,
            ismrmrd_header=fastmri_header(size, shape),
        )
        with h5py.File(tmp_path / f"{name}.h5", "a") as file:
            file.attrs["patient_id"] = "Secret"
    sources = FastMri(str(tmp_path)).open()
    assert [source.read(1).acquired.coils for source in sources] == [3, 5]
    for source in sources:
        scan = source.read(1)
        assert scan.acquired.fully_sampled
        assert not scan.acquired.extent[:, :2].any()
        assert_close(crop(rss(images_of(scan.acquired)), scan.output_shape), scan.reference.numpy())
        assert "Secret" not in repr(source.info)


def test_single_coil_files_are_scored_against_the_emulated_coil(tmp_path):
    ones = np.ones((2, 24, 24), np.float32)
    path = write_hdf5(
        tmp_path / "a.h5", kspace=fastmri_kspace()[:, 0], reconstruction_rss=ones, reconstruction_esc=2 * ones
    )
    scan = open_one(path).read(0)
    assert scan.acquired.coils == 1
    assert (scan.reference == 2).all()


def test_masked_test_files_have_a_true_rate_and_no_reference(tmp_path):
    mask = (np.arange(28) % 4 == 0) | (abs(np.arange(28) - 14) < 2)
    path = write_hdf5(
        tmp_path / "a.h5", kspace=fastmri_kspace() * mask, mask=mask, ismrmrd_header=fastmri_header((24, 24))
    )
    scan = open_one(path).read(0)
    assert scan.reference is None
    assert scan.acquired.acceleration == 24 / 9


def test_a_crop_beyond_the_data_becomes_a_square_of_their_width(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", kspace=fastmri_kspace(), ismrmrd_header=fastmri_header((32, 32)))
    assert open_one(path).read(0).output_shape == (28, 28)


def test_fastmri_parts_that_disagree_are_refused(tmp_path):
    kspace, header = fastmri_kspace(), fastmri_header((24, 24))
    assert "reference" in refusal(write_hdf5(tmp_path / "a.h5", kspace=kspace, reconstruction_rss=np.ones((3, 24, 24))))
    assert "mask" in refusal(write_hdf5(tmp_path / "b.h5", kspace=kspace, ismrmrd_header=header, mask=np.ones(9)))
    with pytest.raises(DataError, match="dataset=file"):
        FastMri(str(write_hdf5(tmp_path / "c.h5", data=kspace))).open()


def test_skm_tea_slices_echoes_maps_and_target(tmp_path):
    coils = np.stack([coil_images(seed=seed).transpose(1, 2, 0) for seed in range(3)])
    maps = coils / np.linalg.norm(coils, axis=-1, keepdims=True)
    target = np.linalg.norm(coils, axis=-1)[..., None] * [1, 0.5j]
    kspace = fft(target[..., None] * maps[..., None, :], (1, 2))
    path = write_hdf5(tmp_path / "a.h5", kspace=kspace, maps=maps[..., None], target=target[..., None])
    (second,) = SkmTea(str(path), echo=1).open()
    assert (second.info.count, open_one(path).info.count) == (3, 6)
    for scan in (second.read(2), open_one(path).read(5)):
        assert_close((images_of(scan.acquired) * scan.acquired.maps.numpy().conj()).sum(0), target[2, ..., 1])
        assert_close(scan.reference, np.abs(target[2, ..., 1]))
    volume = SkmTea(str(path), slices="1:", volume=True).open()[0].read(0)
    combined = (ifft(volume.acquired.kspace.numpy(), (1, 2, 3)) * volume.acquired.maps.numpy().conj()).sum(0)
    assert_close(combined, target[1:, ..., 0])
    assert_close(volume.reference, np.abs(target[1:, ..., 0]))
    with pytest.raises(ConfigError, match="echoes are 0 to 1"):
        SkmTea(str(path), echo=2).open()
