import shlex
from dataclasses import asdict
from importlib.resources import files

import h5py
import nibabel
import numpy as np
import pytest
import yaml
from scan_files import (
    assert_close,
    coil_images,
    fft,
    measured,
    open_one,
    refusal,
    rss,
    write_cfl,
    write_dicom,
    write_every_format,
    write_npy,
)

from mrirecon.cli.arguments import compose_config
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.text import read_text
from mrirecon.data.files import FastMri, Files, SkmTea
from mrirecon.data.formats.options import override

KSPACE = fft(coil_images()).astype(np.complex64)


@pytest.mark.parametrize(("name", "kind"), [("file", Files), ("fastmri", FastMri), ("skm_tea", SkmTea)])
def test_config_files_match_their_dataclasses(name, kind):
    config = yaml.safe_load((files("mrirecon.configs") / "dataset" / f"{name}.yaml").read_text("utf-8"))["dataset"]
    assert config == {"name": name, "_target_": f"mrirecon.data.files.{kind.__name__}", **asdict(kind())}
    with pytest.raises(ConfigError, match=r"dataset\.path is not set"):
        kind().open()


def test_folders_skip_litter_and_keep_equal_stems_apart(tmp_path):
    for name in ("a/scan.npy", "b/scan.npy", "b/Scan.h5", "b/other [1], é=.npy"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_npy(tmp_path / name, KSPACE)
    write_cfl(tmp_path / "a/pair.cfl", KSPACE.transpose(1, 2, 0)[None])
    for name in ("._scan.npy", ".DS_Store", "notes.txt", "Thumbs.db"):
        (tmp_path / "a" / name).write_bytes(b"litter")
    names = [source.info.name for source in Files(path=str(tmp_path / "**")).open()]
    assert names == ["pair", "a_scan", "b_Scan_h5", "other [1], é=", "b_scan_npy"]
    assert open_one(tmp_path / "b/other [1], é=.npy").info.count == 1
    assert "**" in refusal(tmp_path)
    assert "does not exist" in refusal(tmp_path / "missing.h5")


def test_one_error_names_every_bad_file(tmp_path):
    write_npy(tmp_path / "good.npy", KSPACE)
    write_npy(tmp_path / "zero.npy", 0 * KSPACE)
    write_npy(tmp_path / "nan.npy", KSPACE * np.where(np.arange(24) == 3, np.nan, 1))
    write_npy(tmp_path / "huge.npy", KSPACE.astype(complex) * 1e60)
    write_npy(tmp_path / "pickle.npy", np.array([{"kspace": KSPACE}]))
    (tmp_path / "empty.h5").touch()
    (tmp_path / "text.mat").write_text("<html>Not found</html>")
    (tmp_path / "pointer.h5").write_text("version https://git-lfs.github.com/spec/v1")
    write_cfl(tmp_path / "lone.cfl", KSPACE).with_suffix(".hdr").rename(tmp_path / "orphan.hdr")
    write_cfl(tmp_path / "long.cfl", KSPACE).with_suffix(".hdr").write_text("# Dimensions\n32 24 1 2\n")
    causes = {
        **{"zero.npy": "every sample is zero", "nan.npy": "NaN", "huge.npy": "overflowing", "pickle.npy": "pickled"},
        **{"empty.h5": "0 bytes", "text.mat": "none of the formats", "pointer.h5": "git lfs"},
        **{"lone.cfl": "lone.hdr", "orphan.hdr": "orphan.cfl", "long.cfl": "declares"},
    }
    first, *lines = refusal(tmp_path).splitlines()
    assert first.startswith("10 of 11")
    for (name, cause), line in zip(sorted(causes.items()), lines, strict=True):
        assert name in line and cause in line


def test_a_bad_slice_is_found_before_computing_and_can_be_left_out(tmp_path):
    path, axes = write_npy(tmp_path / "a.npy", np.stack([0 * KSPACE, KSPACE, KSPACE])), ["slice", "coil", "y", "x"]
    assert "slice 0 is empty" in refusal(path, axes=axes)
    assert open_one(path, axes=axes, slices="1:").info.count == 3


def test_absurd_sizes_are_refused_before_allocation(tmp_path):
    with h5py.File(sparse := tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (8, 10**6, 10**6), np.complex64, chunks=(1, 8, 8))
    write_cfl(cfl := tmp_path / "b.cfl", KSPACE).with_suffix(".hdr").write_text("# Dimensions\n99999 99999 99999\n")
    for path in (sparse, cfl):
        assert "limit of 32 GiB" in refusal(path)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, images = tmp_path_factory.mktemp("originals"), coil_images((16, 12), coils=2)
    nibabel.save(nibabel.Nifti1Image(np.abs(images).T, np.eye(4)), folder / "a.nii")
    nibabel.save(nibabel.Nifti1Image(np.abs(images).T, np.eye(4)), folder / "b.nii.gz")
    extras = [folder / "a.nii", folder / "b.nii.gz", write_dicom(folder / "c.dcm", 100 * rss(images))]
    return {path: path.read_bytes() for path in [*write_every_format(folder, images), *extras]}


def test_truncated_files_are_refused(originals):
    for path, content in originals.items():
        for share in (0.02, 0.3, 0.6, 0.9):
            path.write_bytes(content[: int(share * len(content))])
            refusal(path)
        path.write_bytes(content)


def test_damaged_files_give_finite_scans_or_a_clear_error(originals):
    random, outcomes = np.random.default_rng(0), set()
    for path, content in originals.items():
        for _ in range(12):
            damaged = np.frombuffer(content, np.uint8).copy()
            damaged[random.integers(random.choice([min(400, len(content)), len(content)]), size=3)] = random.integers(
                256, size=3
            )
            path.write_bytes(damaged.tobytes())
            try:
                assert measured(path).kspace.isfinite().all()
                outcomes.add("read")
            except (DataError, ConfigError) as error:
                assert path.name in str(error) and "\n" not in str(error)
                outcomes.add("refused")
        path.write_bytes(content)
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "text",
    [
        "# Dimensions\r\n32 24 1 4 1 \r\n# Command\r\nfft 3 a b\r\n".encode("utf-16"),
        "Scan 2 für Jörg\n\n# dimensions\n\n32;24;1;4;\n".encode("cp1252"),
        "32,\t24, 1, 4".encode("utf-8-sig"),
    ],
    ids=range(3),
)
def test_bart_headers_as_people_save_them(tmp_path, text):
    write_cfl(path := tmp_path / "a.cfl", KSPACE.transpose(1, 2, 0)[:, :, None]).with_suffix(".hdr").write_bytes(text)
    assert_close(measured(path).kspace, KSPACE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_is_decoded(tmp_path, encoding):
    (path := tmp_path / "a.yaml").write_bytes("path: Jörg\r\nR: 4\r".encode(encoding))
    assert read_text(path) == "path: Jörg\nR: 4\n"


def test_a_code_page_is_not_guessed(tmp_path):
    (path := tmp_path / "a.yaml").write_bytes("R: 4\npath: Jörg".encode("cp1252"))
    with pytest.raises(DataError, match=r"line 2.*UTF-8"):
        read_text(path)


@pytest.mark.parametrize("value", ["a.h5", "a b,c=é.h5", 'it\'s "x"', "007", "null", "C:\\a\\", "${a}", "[1]*"])
def test_suggested_overrides_survive_the_shell_and_hydra(value):
    (word,) = shlex.split(override("path", value))
    assert compose_config(["dataset=file", "method=zero_filled", word]).build("dataset").path == value


@pytest.mark.parametrize(
    ("files", "vendor", "converter"),
    [
        ({"fid": b"\1\2" * 99, "acqp": b"##TITLE=Parameter List\n##JCAMPDX=4.24"}, "Bruker", "bruker_to_ismrmrd"),
        ({"scan.raw": b"\1" * 600, "scan.lab": b"\2" * 64, "scan.sin": b"01"}, "Philips", "philips_to_ismrmrd"),
        ({"raw_001.data": b"\1" * 600, "raw_001.list": b"# ==="}, "Philips", "philips_to_ismrmrd"),
        ({"scan.REC": b"\1" * 600, "scan.PAR": b"# ==="}, "Philips", "parrec2nii"),
        ({"P12345.7": b"\1" * 600}, "GE", "ge_to_ismrmrd"),
        ({"scan.mrd": b"yardl\1\0\0\0"}, "MRD version 2", "mrd_to_ismrmrd"),
    ],
)
def test_other_vendors_files_are_named_with_their_converter(tmp_path, files, vendor, converter):
    for name, contents in files.items():
        (tmp_path / name).write_bytes(contents)
    for path in (tmp_path, *tmp_path.iterdir()):
        message = refusal(path)
        assert vendor in message and converter in message and "damaged" not in message
