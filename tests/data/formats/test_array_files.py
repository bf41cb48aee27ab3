import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from scan_files import (
    assert_close,
    coil_images,
    fft,
    ifft,
    images_of,
    measured,
    open_one,
    refusal,
    rss,
    write_cfl,
    write_every_format,
    write_hdf5,
    write_npy,
)
from scipy.io import savemat

from mrirecon.data.formats import stored
from mrirecon.data.formats.arrays.matlab import matlab_arrays

IMAGES = coil_images()
KSPACE = fft(IMAGES).astype(np.complex64)


@pytest.mark.parametrize("shape", [(32, 24), (25, 31)])
def test_one_scan_gives_the_same_images_in_every_format(tmp_path, shape):
    images = coil_images(shape)
    for path in write_every_format(tmp_path, images):
        scan = pickle.loads(pickle.dumps(open_one(path))).read(0)
        assert scan.name == path.name
        assert scan.acquired.fully_sampled, path.name
        if path.name != "fastmri.h5" or shape[0] % 2 == 0:  # fastMRI crops an odd size one pixel off centre
            assert_close(images_of(scan.acquired), images)


def test_content_decides_the_format(tmp_path):
    for name in ("SCAN.NPY", "scan.mat", "scan"):
        assert open_one(write_npy(tmp_path / name, KSPACE)).info.format == "NumPy npy"


def test_a_bart_pair_answers_to_either_file_or_the_stem(tmp_path):
    write_cfl(tmp_path / "a.b.CFL", KSPACE.transpose(1, 2, 0)[None])
    (tmp_path / "a.b.hdr").rename(tmp_path / "a.b.HDR")
    for name in ("a.b.CFL", "a.b.HDR", "a.b"):
        assert open_one(tmp_path / name).info.name == "a.b"


def test_bart_volumes_slices_and_echoes(tmp_path):
    volume = coil_images((16, 12, 10), coils=2)
    scan = open_one(write_cfl(tmp_path / "volume.cfl", np.moveaxis(fft(volume, (1, 2, 3)), 0, -1))).read(0)
    assert_close(images_of(scan.acquired), volume)
    assert scan.readout_axis == -3
    factors = np.arange(1, 7).reshape(2, *(1,) * 7, 3)
    source = open_one(
        write_cfl(tmp_path / "stack.cfl", KSPACE.transpose(1, 2, 0).reshape(32, 24, 1, 4, *(1,) * 10) * factors)
    )
    for index in range(6):
        assert_close(source.read(index).acquired.kspace, KSPACE * (index + 1))
    assert "echo (2) × slice (3)" in source.info.notes[0]


def test_several_variables_are_offered_not_guessed(tmp_path):
    savemat(path := tmp_path / "two.mat", {"first": KSPACE, "second": 2 * KSPACE})
    assert "dataset.key=first or dataset.key=second" in refusal(path)
    assert "no array 'third'" in refusal(path, key="third")
    assert_close(measured(path, key="second").kspace, 2 * KSPACE)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_variables_equal_scipys(tmp_path, compressed):
    numbers = {kind: (np.arange(30).reshape(2, 3, 5) - 3).astype(kind) for kind in ("i1", "u2", "i4", "f4", "c16")}
    others = {"text": "abc", "cell": np.array([1, "a"], object), "flag": np.eye(2) > 0, "none": np.zeros((0, 3))}
    content = {**numbers, **others, "tiny": np.int8(7), "outer": {"inner": {"k": KSPACE}, **others}}
    savemat(path := tmp_path / "a.mat", content, do_compression=compressed)
    arrays = matlab_arrays(path)
    assert set(arrays) == {*numbers, "tiny", "outer/inner/k"}
    for name, expected in {**numbers, "tiny": [[7]], "outer/inner/k": KSPACE}.items():
        np.testing.assert_array_equal(arrays[name].read(), expected)
    assert_close(measured(path, key="outer.inner.k").kspace, KSPACE)


def test_ambiguous_axes_are_offered_not_guessed(tmp_path):
    path = write_npy(tmp_path / "stack.npy", np.stack([KSPACE, 2 * KSPACE, 3 * KSPACE]))
    assert "'dataset.axes=[slice,coil,y,x]'" in refusal(path)
    assert_close(measured(path, 1, axes=["slice", "coil", "x", "y"]).kspace, 2 * KSPACE.swapaxes(1, 2))
    assert "names 3 axes" in refusal(path, axes=["coil", "y", "x"])
    assert "The names for" in refusal(path, axes=["slice", "channel", "y", "x"])
    assert "size 2" in refusal(path, axes=["complex", "coil", "y", "x"])


def test_partitions_and_magnitude_slices_are_not_taken_for_coils(tmp_path):
    volume = coil_images((32, 24, 16), coils=1)[0]
    assert "[y,x,z]" in refusal(write_npy(tmp_path / "kspace.npy", fft(volume, (0, 1, 2))))
    assert "[y,x,slice]" in refusal(write_npy(tmp_path / "magnitude.npy", np.abs(volume)))


def test_inferences_are_reported(tmp_path):
    notes = " ".join(open_one(write_npy(tmp_path / "images.npy", IMAGES)).info.notes)
    assert "dataset.axes=[coil,y,x]" in notes
    assert "dataset.domain=image" in notes


def test_noise_hybrid_and_real_arrays_are_not_guessed(tmp_path):
    noise = np.random.default_rng(0).normal(size=(4, 32, 24, 2))
    assert "dataset.domain=kspace or dataset.domain=image" in refusal(write_npy(tmp_path / "noise.npy", noise))
    assert_close(measured(tmp_path / "noise.npy", domain="kspace", centred="both").kspace.real, noise[..., 0])
    assert "along one axis" in refusal(write_npy(tmp_path / "hybrid.npy", ifft(KSPACE, (1,))))
    assert "not complex" in refusal(write_npy(tmp_path / "real.npy", KSPACE[0].real))


@pytest.mark.parametrize("shape", [(32, 24), (33, 27)])
@pytest.mark.parametrize("centred", ["kspace", "image", "neither"])
def test_uncentred_kspace_is_recentred(tmp_path, shape, centred):
    images = coil_images(shape)
    kspace = np.fft.fft2(np.fft.ifftshift(images, (1, 2)) if centred == "image" else images, norm="ortho")
    path = write_npy(tmp_path / "scan.npy", np.fft.fftshift(kspace, (1, 2)) if centred == "kspace" else kspace)
    assert_close(images_of(measured(path)), images)
    assert f"dataset.centred={centred}" in " ".join(open_one(path).info.notes)


def test_an_unclear_origin_is_asked_for(tmp_path):
    path = write_npy(tmp_path / "filled.npy", np.fft.fft2(IMAGES + 3, norm="ortho"))
    assert "dataset.centred=neither" in refusal(path)
    assert_close(images_of(measured(path, centred="neither")), IMAGES + 3)
    assert "edge of one axis" in refusal(write_npy(tmp_path / "half.npy", np.fft.ifftshift(KSPACE, 1)))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_is_kept_and_changes_no_inference(tmp_path, scale):
    assert_close(measured(write_npy(tmp_path / "scan.npy", KSPACE * scale)).kspace.numpy() / scale, KSPACE)


Y, X = np.mgrid[-16:16, -12:12]


@pytest.mark.parametrize(
    ("mask", "acceleration"),
    [
        (abs(X) < 8, 1),
        (X > -5, 1),
        ((Y / 16) ** 2 + (X / 12) ** 2 <= 1, 1),
        ((Y != 9) | (X != 7), 1),
        (X % 2 == 0, 2),
        (X != 7, 24 / 23),
        ((X % 4 == 0) | (abs(X) < 3), 24 / 10),
        ((X % 2 == 0) & (abs(X) < 7), 13 / 7),
        ((X % 2 == 0) & (Y % 2 == 0), 4),
        ((abs(X) < 2) | (abs(Y) < 2), 768 / 159),
    ],
)
def test_padding_is_told_from_undersampling(tmp_path, mask, acceleration):
    measurement = measured(write_npy(tmp_path / "scan.npy", KSPACE * mask))
    assert measurement.acceleration == pytest.approx(acceleration)
    assert measurement.fully_sampled == (acceleration == 1)
    assert_close(measurement.kspace, KSPACE * mask)


def test_zero_filled_coil_images_are_not_a_full_scan(tmp_path):
    path = write_npy(tmp_path / "aliased.npy", ifft(KSPACE * (X % 2 == 0)).astype(np.complex64))
    assert measured(path).acceleration == 2


def test_maps_come_from_a_file_or_a_variable(tmp_path):
    maps = IMAGES / rss(IMAGES)
    path = write_npy(tmp_path / "scan.npy", KSPACE)
    two_sets = np.stack([maps.transpose(1, 2, 0)[:, :, None]] * 2, -1) * [1, 0]
    np.savez(both := tmp_path / "both.npz", data=KSPACE, sens=maps)
    for name in (
        write_cfl(tmp_path / "maps.cfl", two_sets),
        write_npy(tmp_path / "m.npy", maps.transpose(1, 2, 0)),
        f"{both}:sens",
    ):
        assert_close(measured(path, maps=str(name)).maps, maps)
    assert_close(measured(both, maps="sens").maps, maps)
    assert "needs 4 coils" in refusal(path, maps=str(write_npy(tmp_path / "few.npy", maps[:3])))


def test_each_slice_gets_its_own_maps(tmp_path):
    stack = np.stack([KSPACE, 2 * KSPACE], -1)
    path, maps = write_npy(tmp_path / "scan.npy", stack), write_npy(tmp_path / "maps.npy", 3 * stack)
    assert_close(measured(path, 1, axes=["coil", "y", "x", "slice"], maps=str(maps)).maps, 6 * KSPACE)


def test_a_setting_that_would_be_ignored_is_refused(tmp_path):
    path = write_npy(tmp_path / "scan.npy", KSPACE)
    assert "dataset.image_size" in refusal(path, image_size=32)
    assert "without a name" in refusal(path, key="kspace")


@pytest.mark.parametrize("order", ["C", "F"])
def test_reading_through_small_windows_gives_the_same_values(tmp_path, monkeypatch, order):
    monkeypatch.setattr(stored, "_WINDOW_BYTES", 1000)
    path = write_npy(tmp_path / "scan.npy", np.stack([KSPACE, 2 * KSPACE], 2).copy(order))
    assert_close(measured(path, 1, axes=["coil", "y", "slice", "x"]).kspace, 2 * KSPACE)


def test_memory_does_not_grow_with_the_slices(tmp_path):
    kspace, peaks = fft(coil_images((64, 64))).astype(np.complex64), []
    for count in (3, 3, 30):
        path = write_hdf5(tmp_path / f"{len(peaks)}.h5", data=np.stack([kspace] * count))
        tracemalloc.start()
        open_one(path, axes=["slice", "coil", "y", "x"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def test_a_cfl_file_imports_no_slow_library(tmp_path):
    path = write_cfl(tmp_path / "scan.cfl", KSPACE.transpose(1, 2, 0)[None])
    code = f"import sys; from mrirecon.data.files import Files; Files(path={str(path)!r}).open(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "nibabel", "pydicom", "twixtools", "matplotlib"} & set(modules)
