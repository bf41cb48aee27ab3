import csv
import json
import struct

import nibabel
import numpy as np
import pytest
from helpers import stored

from mrirecon.runs.privacy import without_private

LINE = "dataset=images dataset.path=jane_doe.nii R=2 logger=wandb output=jane_doe_run"


@pytest.fixture
def patient(command):
    volume = np.random.default_rng(0).random((16, 16, 1), np.float32)
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), command.folder / "jane_doe.nii")
    return command.folder / "jane_doe_run"


def read_records(folder):
    """The protobuf records of W&B's transaction log, which is LevelDB's format: 32 KiB blocks of framed pieces."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    raw, position, pending, records = path.read_bytes(), 7, b"", []
    while position + 7 <= len(raw):
        if (left := -position % 32768) and left < 7:
            position += left
        _, length, kind = struct.unpack_from("<IHB", raw, position)
        pending += raw[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            records.append(Record.FromString(pending))
            pending = b""
    return records


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_the_real_client_logs_config_curves_and_metrics_but_no_names(command, patient):
    metrics = command(f"{LINE} method=nerf_radial method.steps=5")
    records = read_records(patient)
    (run,) = (record.run for record in records if record.HasField("run"))
    assert values(run.config.update)["method"]["steps"] == 5
    history = [values(record.history.item) for record in records if record.HasField("history")]
    assert [row["fit/step"] for row in history] == [1, 2, 3, 4, 5]
    assert [row["fit/loss"] for row in history] == pytest.approx(stored(patient, "jane_doe", "loss")[0])
    summary = values(item for record in records for item in record.summary.update)
    assert summary["psnr"] == metrics["psnr"]
    assert [record.exit.exit_code for record in records if record.HasField("exit")] == [0]
    sent = [record.SerializeToString() for record in records]
    sent += [path.read_bytes() for path in patient.glob("wandb/offline-run-*/files/**/*") if path.is_file()]
    assert not any(secret in item for item in sent for secret in (b"jane", command.folder.name.encode(), b"PNG"))


@pytest.mark.parametrize("more", ["logger.share_data=true", "logger.share_data=false", "device.processes=2"])
def test_scores_along_the_way_arrive_and_pictures_only_if_shared(command, monkeypatch, more):
    monkeypatch.setattr("mrirecon.pipeline.tasks._GRACE_SECONDS", np.inf)
    command(f"method=cs_tv method.iterations=3 dataset.slices=[10,20] protocol=per_slice logger=wandb {more}")
    records = read_records(command.folder / "out")
    history = [values(record.history.item) for record in records if record.HasField("history")]
    history = [row for row in history if "fit/step" in row]
    curves = list(csv.DictReader((command.folder / "out/curves.csv").read_text().splitlines()))
    for name in ("step", "psnr", "ssim"):
        assert sorted(row[f"fit/{name}"] for row in history) == pytest.approx(
            sorted(float(row[name]) for row in curves)
        )
    assert {any(key.startswith("fit/image") for key in row) for row in history} == {more.endswith("true")}


def test_notes_tags_and_free_keys_arrive(command, patient):
    command(f"{LINE} method=zero_filled notes=first,try tags=[pilot,3] +scanner=prisma")
    (run,) = (record.run for record in read_records(patient) if record.HasField("run"))
    assert (run.notes, list(run.tags), values(run.config.update)["scanner"]) == ("first,try", ["pilot", "3"], "prisma")


def test_a_setting_of_an_own_class_that_names_a_file_is_not_sent():
    own = {"_target_": "lab.Mine", "rounds": 3, "kind": "soft", "atlas": "jane/atlas.npy", "more": ["a", "b\\c"]}
    assert without_private({"method": own})["method"] == {"_target_": "lab.Mine", "rounds": 3, "kind": "soft"}


def test_sharing_is_opt_in(command, patient):
    command(f"{LINE} method=zero_filled logger.share_data=true")
    (run,) = (record.run for record in read_records(patient) if record.HasField("run"))
    assert values(run.config.update)["dataset"]["path"] == "jane_doe.nii"
    assert list(patient.glob("wandb/offline-run-*/files/media/**/*.png"))


def test_a_failed_run_is_closed_as_failed(command, patient):
    command.error(f"{LINE} method=grappa acs=4")
    assert [record.exit.exit_code for record in read_records(patient) if record.HasField("exit")] == [1]


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Run.log"])
def test_a_logger_failure_loses_nothing(command, patient, monkeypatch, broken):
    def fail(*_, **__):
        raise RuntimeError("no service")

    monkeypatch.setattr(broken, fail)
    assert command(f"{LINE} method=nerf_radial method.steps=3")["scans"] == 1
    assert "warning: W&B" in command.printed
