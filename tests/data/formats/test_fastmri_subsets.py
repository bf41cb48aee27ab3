"""fastMRI's patients, acquisitions and coil counts."""

import hashlib
import logging
import re
import shlex

import h5py
import numpy as np
import pytest
from scan_files import write_fastmri

from mrirecon.cli.arguments import compose_config
from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.files import FastMri, Files
from mrirecon.data.formats.arrays.hdf5 import Hdf5Array
from mrirecon.runs.weights import Weights

KINDS = [("AXT2", 4), ("AXT2", 4), ("AXT2", 2), ("AXT1", 4), ("CORPD_FBK", 1), (None, 4)]


def write_kinds(folder, kinds=KINDS, prefix="file"):
    for number, (acquisition, coils) in enumerate(kinds):
        write_fastmri(folder / f"{prefix}{number}.h5", coils, acquisition=acquisition)


def weights_for(line):
    return Weights(compose_config(shlex.split(f"method=varnet {line}")))


def split_names(line):
    splits = weights_for(line).splits
    return [[source.info.name for source, _ in part] for part in (splits.train, splits.validation, splits.test)]


def names(dataset):
    return [source.info.name for source in dataset.open()]


@pytest.mark.parametrize(
    "dataset",
    [
        FastMri,
        lambda path: FastMri(path, volume=True),
        Files,
        lambda path: Files(path=path, key="kspace", axes=["slice", "coil", "y", "x"]),
    ],
)
def test_a_patient_is_one_subject_however_the_identifier_is_stored(tmp_path, dataset):
    stored = ["Secret", np.bytes_("Secret"), ["Secret"], "Other", 17, "17", " ", None, h5py.Empty("S1")]
    for number, patient in enumerate(stored):
        write_fastmri(tmp_path / f"{number}.h5", patient_id=patient)
    sources = dataset(path=str(tmp_path)).open()
    secret, other, number = (hashlib.sha256(text).hexdigest()[:16] for text in (b"Secret", b"Other", b"17"))
    assert [source.info.subject for source in sources] == [secret] * 3 + [other, number, number] + [None] * 3
    assert "Secret" not in repr([vars(source) for source in sources])


@pytest.mark.parametrize("dataset", ["fastmri", "file"])
def test_a_patient_is_never_on_two_sides(tmp_path, dataset):
    for number in range(12):
        write_fastmri(tmp_path / f"file{number}.h5", patient_id=f"person {number % 4}")
    for seed in range(3):
        parts = split_names(f"dataset={dataset} dataset.path={tmp_path} seed={seed}")
        people = [{int(name[4:]) % 4 for name in part} for part in parts]
        assert list(map(len, parts)) == [6, 3, 3] and list(map(len, people)) == [2, 1, 1]


def test_identifiers_that_join_no_files_leave_the_split_as_it_is_by_name(tmp_path):
    for number in range(10):
        write_fastmri(tmp_path / f"file{number}.h5", patient_id=f"person {number}")
    line = f"dataset=fastmri dataset.path={tmp_path}"
    assert split_names(line) == split_names(f"{line} training.split_by=name")
    assert weights_for(line).identity == weights_for(f"{line} training.split_by=name").identity


def test_a_patient_in_two_folders_is_refused_with_a_way_on(tmp_path):
    for folder, name in (("train", "a"), ("train", "b"), ("train", "c"), ("val", "d")):
        write_fastmri(tmp_path / folder / f"{name}.h5", patient_id="Secret")
    line = f"dataset=fastmri dataset.path={tmp_path}"
    with pytest.raises(ConfigError, match=r"training\.split_by=name"):
        split_names(line)
    for name in "bc":
        write_fastmri(tmp_path / "train" / f"{name}.h5", patient_id=name)
    write_fastmri(tmp_path / "test" / "e.h5")
    with pytest.raises(ConfigError, match=r"share a subject \(a, d\).*training\.split_by=name") as caught:
        split_names(line)
    assert "Secret" not in str(caught.value)
    assert split_names(f"{line} training.split_by=name") == [["a", "b", "c"], ["d"], ["e"]]


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ("", "012345"),
        ("dataset.acquisition=AXT2", "012"),
        ("dataset.acquisition=[axt1,CORPD_FBK]", "34"),
        ("dataset.coil_count=4", "0135"),
        ("dataset.coil_count=[1,2]", "24"),
        ("dataset.acquisition=AXT2 dataset.coil_count=4", "01"),
    ],
)
def test_files_are_chosen_and_the_rest_are_counted(tmp_path, caplog, settings, kept):
    write_kinds(tmp_path)
    dataset = compose_config(f"dataset=fastmri dataset.path={tmp_path} {settings}".split()).build("dataset")
    with caplog.at_level(logging.INFO, "mrirecon"):
        assert names(dataset) == [f"file{number}" for number in kept]
    assert (f"leaves out {6 - len(kept)} of the 6 files" in caplog.text) == bool(settings)


def test_a_file_that_is_left_out_is_not_read(tmp_path, monkeypatch):
    write_kinds(tmp_path, KINDS[:4])
    with h5py.File(tmp_path / "file2.h5", "a") as file:
        file["kspace"][...] = np.nan
    with h5py.File(tmp_path / "file3.h5", "a") as file:
        del file["kspace"], file["ismrmrd_header"]
    read, fetch = set(), Hdf5Array.fetch
    monkeypatch.setattr(Hdf5Array, "fetch", lambda self, part: read.add(self.path.stem) or fetch(self, part))
    dataset = FastMri(str(tmp_path), acquisition="AXT2", coil_count=4)
    assert names(dataset) == sorted(read) == ["file0", "file1"]
    (tmp_path / "file1.h5").write_bytes((tmp_path / "file1.h5").read_bytes()[:900])
    with pytest.raises(DataError, match=r"file1\.h5.*damaged"):
        dataset.open()


def test_no_match_names_what_there_is_and_overrides_that_work(command):
    write_kinds(command.folder / "scans", KINDS[:4])
    line = "method=zero_filled dataset=fastmri dataset.path=scans dataset.slices=0 R=2 acs=8"
    line += " dataset.acquisition=AXFLAIR dataset.coil_count=16"
    message = command.error(line)
    assert "2 × AXT2 with 4 coils, 1 × AXT2 with 2 coils, 1 × AXT1 with 4 coils" in message
    every, commonest = re.findall("add: (.*)", message)
    assert command(f"{line} {every} output=every")["scans"] == 4
    assert command(f"{line} {commonest} output=some")["scans"] == 2
    assert command.printed.count("leaves out 2 of the 4 files in scans") == 1


def test_the_subset_holds_in_every_folder(tmp_path):
    write_kinds(tmp_path / "multicoil_train", prefix="a")
    write_kinds(tmp_path / "multicoil_val", prefix="b")
    line = f"dataset=fastmri dataset.path={tmp_path} dataset.acquisition=AXT2 dataset.coil_count=4"
    train, validation, test = split_names(line)
    assert train == ["a0", "a1"] and sorted(validation + test) == ["b0", "b1"]
