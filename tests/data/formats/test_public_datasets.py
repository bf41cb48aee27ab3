import h5py
import numpy as np
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    fourier_sum,
    header_xml,
    ifft,
    images_of,
    open_one,
    refusal,
    rss,
    spokes,
    write_hdf5,
)
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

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


def test_fastmri_takes_the_peak_within_the_scored_square(command):
    images = coil_images((40, 24))
    images[:, 1, 10] = 30
    write_hdf5(command.folder / "a.h5", kspace=fft(images)[None], reconstruction_rss=rss(images)[None])
    stated = command("dataset=fastmri dataset.path=a.h5 method=zero_filled sampling=equispaced R=2 acs=8")["psnr"]
    with h5py.File("out/reconstructions/a.h5") as file:
        result, truth = crop(file["reconstruction"][0], (24, 24)), crop(rss(images), (24, 24))
    assert stated == pytest.approx(peak_signal_noise_ratio(truth, result, data_range=truth.max()), abs=1e-3)


def test_prostate_averages_are_merged_and_padded_to_square_pixels(tmp_path):
    full = fft(coil_images((48, 48)))
    full[..., :7] = full[..., -6:] = 0
    kspace = np.tile(full[..., 7:-6], (3, 2, 1, 1, 1))
    kspace[0::2, ..., 1::2] = kspace[1, ..., 0::2] = 0
    arrays = {"kspace": kspace, "calibration_data": kspace[0], "reconstruction_rss": np.ones((2, 24, 24))}
    path = write_hdf5(tmp_path / "a.h5", **arrays)
    scan = FastMri(str(path), coil_count=4).open()[0].read(1)
    assert scan.acquired.fully_sampled and scan.output_shape == (24, 24)
    assert_close(crop(images_of(scan.acquired), (24, 24)), crop(ifft(full), (24, 24)))
    assert "EPI" in refusal(write_hdf5(path, **arrays, coil_sens_maps=kspace[0]))


@pytest.mark.parametrize("held", [2**28, 2**15])
def test_breast_stacks_with_partial_fourier_become_planes(tmp_path, monkeypatch, held):
    monkeypatch.setattr("mrirecon.data.formats.arrays.stacks._HELD_BYTES", held)
    planes = coil_images((16, 16), 2)[:, None] * np.hanning(12)[:, None, None]
    hybrid = fft(planes, (1,))
    hybrid[:, :4] = 0
    points = spokes(21, 32, oversampling=2)
    data = np.stack([fourier_sum(hybrid[:, z], points) for z in range(4, 12)], -1).transpose(1, 2, 0, 3)
    source = open_one(write_hdf5(tmp_path / "a.h5", kspace=np.stack([data.real, data.imag]), temptv=np.ones((2, 2))))
    assert source.info.count == 12
    for plane in (7, 3):
        assert_close(source.read(plane).acquired.kspace, fourier_sum(ifft(hybrid, (1,))[:, plane], points))


def test_m4raw_has_fastmris_layout_with_an_echo_off_the_centre(tmp_path):
    kspace = np.roll(fastmri_kspace((32, 32), 4), 3, axis=2)
    arrays = {"kspace": kspace, "reconstruction_rss": rss(ifft(kspace).swapaxes(0, 1))}
    path = write_hdf5(tmp_path / "2022_T101.h5", **arrays, ismrmrd_header=header_xml((32, 28), (32, 32)))
    scan = FastMri(str(path)).open()[0].read(1)
    assert scan.acquired.fully_sampled
    assert_close(rss(images_of(scan.acquired)), scan.reference)


@pytest.fixture
def skm_tea(command):
    """Twelve noisy slices, acquired in an ellipse within 40 × 16 of their 48 × 32. Returns the stored mask."""
    random, images = np.random.default_rng(0), coil_images((12, 48, 32), 3).transpose(1, 2, 3, 0)
    maps = images / np.linalg.norm(images, axis=-1, keepdims=True)
    acquired = np.hypot((np.arange(48)[:, None] - 23.5) / 20, (np.arange(32) - 15.5) / 8) <= 1
    kspace = (fft(images, (1, 2)) + 0.1 * random.normal(size=images.shape)) * acquired[..., None]
    target = (maps.conj() * ifft(kspace, (1, 2))).sum(-1)
    mask = (random.random((40, 16)) < 0.5) & acquired[4:44, 8:24]
    arrays = {"kspace": kspace[..., None, :], "maps": maps[..., None], "target": target[..., None, None]}
    write_hdf5(command.folder / "a.h5", **arrays, **{"masks/poisson_2.0x": mask})
    return mask


SKM_TEA = "dataset=skm_tea dataset.path=a.h5 method=zero_filled"


def test_skm_tea_is_scored_as_its_authors_do_on_its_stored_masks(command, skm_tea):
    assert command(f"{SKM_TEA} sampling=acquired output=full")["psnr"] > 100
    metrics = command(f"{SKM_TEA} sampling=stored R=2")
    with h5py.File("out/reconstructions/a.h5") as file, h5py.File("a.h5") as original:
        assert np.array_equal(file["mask"][0], np.pad(skm_tea, [(4, 4), (8, 8)]))
        result, target = file["reconstruction"][()].astype(float), np.abs(original["target"][..., 0, 0])
    gaussian = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    assert metrics["ssim"] == pytest.approx(
        structural_similarity(result, target, data_range=target.max(), **gaussian), 1e-5
    )
    assert metrics["psnr"] == pytest.approx(peak_signal_noise_ratio(target, result, data_range=target.max()), 1e-5)
    assert "Choose from R=2" in command.error(f"{SKM_TEA} sampling=stored R=6 output=absent")


def test_a_poisson_disc_is_drawn_on_the_acquired_box(command, skm_tea):
    command(f"{SKM_TEA} sampling=poisson R=5 acs=4 dataset.slices=6 combine=rss")
    with h5py.File("out/reconstructions/a.h5") as file, h5py.File("a.h5") as original:
        assert file["mask"][0].sum() == 40 * 16 / 5
        assert_close(file["reference"][0], np.linalg.norm(ifft(original["kspace"][6, :, :, 0], (0, 1)), axis=-1))
