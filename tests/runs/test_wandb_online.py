"""The real W&B client, against a stand-in server on loopback."""

import base64
import json
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlparse

import nibabel
import numpy as np
import pytest
import wandb
from helpers import stored
from wandb_server import KEY, Server

from mrirecon.cli.flags import parse_flags
from mrirecon.cli.main import main
from mrirecon.core.settings import LoggerSettings
from mrirecon.runs import wandb_client
from mrirecon.runs.folder_store import FolderStore

QUICK = "method=zero_filled dataset=phantom dataset.image_size=24 logger=wandb"
FIT = "method=nerf_radial method.steps=3 dataset=images dataset.path=jane_doe.nii R=2 logger=wandb output=jane_run"


@pytest.fixture
def server(command, monkeypatch):
    """It is the proxy too, so that a request for any other host would be counted, and go no further."""
    server = Server()
    for name in ("HTTPS_PROXY", "HTTP_PROXY", "https_proxy", "http_proxy"):
        monkeypatch.setenv(name, server.url)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")
    for name in ("NETRC", "WANDB_CONFIG_DIR"):
        monkeypatch.delenv(name)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(command.folder))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setattr(wandb_client, "_failed_at", {})
    yield server
    server.close()
    assert all(request.path.startswith("/") for request in server.requests)


@pytest.fixture
def online(server, monkeypatch):
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    return server


@pytest.fixture
def patient(command):
    volume = np.random.default_rng(0).random((16, 16, 2), np.float32)
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), command.folder / "jane_doe.nii")


def wandb_command(*words):
    done = subprocess.run([sys.executable, "-m", "wandb", *words], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def offline_runs(folder="."):
    return list(Path(folder).rglob("offline-run-*/*.wandb"))


def everything_sent(server):
    return b"".join(request.path.encode() + request.headers.encode() + request.body for request in server.requests)


def test_config_curves_and_scores_arrive_and_nothing_private_does(command, online, patient, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "ward-seven")
    metrics = command(FIT)
    (run,) = online.runs
    assert online.runs[run]["project"] == "mrirecon" and online.config(run)["method"]["steps"] == 3
    losses = stored(Path("jane_run"), "jane_doe", "loss").ravel()
    assert [row["fit/loss"] for row in online.history(run)] == pytest.approx(losses)
    assert online.summary(run)["psnr"] == metrics["psnr"]
    assert online.streamed(run)[-1]["exitcode"] == 0
    assert f"{online.url}/lab/mrirecon/runs/{run}" in command.printed
    for secret in ("jane", "ward-seven", command.folder.name, sys.prefix, "PNG"):
        assert secret.encode() not in everything_sent(online)


def test_share_data_sends_paths_pictures_and_the_host(command, online, patient, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "ward-seven")
    command(f"{FIT} logger.share_data=true")
    assert all(word in everything_sent(online) for word in (b"jane_doe.nii", b"ward-seven", b"PNG"))


@pytest.mark.parametrize(("word", "kept"), [("offline", 1), ("disabled", 0)])
@pytest.mark.parametrize("own_folder", [False, True])
@pytest.mark.slow
def test_wandb_offline_and_disabled_are_obeyed(command, online, monkeypatch, word, kept, own_folder):
    if own_folder:
        monkeypatch.setenv("WANDB_DIR", str(command.folder / "logs"))
    wandb_command(word)
    command(QUICK)
    assert (len(online.requests), len(offline_runs())) == (0, kept)
    assert f"wandb {word} asks for that" in command.printed


@pytest.mark.parametrize(
    ("variable", "words", "kept"),
    [
        ("dryrun", "", 1),
        ("offline", "", 1),
        ("disabled", "", 0),
        ("ofline", "", 0),
        ("online", "logger.mode=offline", 1),
    ],
)
def test_a_mode_that_is_not_online_sends_nothing(command, online, monkeypatch, variable, words, kept):
    monkeypatch.setenv("WANDB_MODE", variable)
    command(f"{QUICK} {words}")
    assert (len(online.requests), len(offline_runs())) == (0, kept)


@pytest.mark.parametrize("netrc", [".netrc", "_netrc"])
@pytest.mark.slow
def test_a_login_to_an_own_server_is_found(command, server, netrc):
    Path(netrc).touch()
    wandb_command("login", "--host", server.url, KEY)
    assert KEY in Path(netrc).read_text()
    server.requests.clear()
    command(QUICK)
    assert len(server.runs) == 1
    assert base64.b64encode(f"api:{KEY}".encode()) in everything_sent(server)


def test_a_login_to_the_default_server_is_found_without_asking_it(server):
    def mode():
        with wandb_client.client(LoggerSettings("auto")) as client:
            return client.mode

    assert mode() == "offline"
    Path(".netrc").write_text(f"machine {urlparse(wandb.Settings().base_url).netloc} login user password {KEY}\n")
    assert mode() == "online" and not server.requests


@pytest.mark.parametrize("key", [None, "short"])
def test_without_good_credentials_the_run_is_kept_offline(command, online, monkeypatch, key):
    monkeypatch.setenv("WANDB_API_KEY", key) if key else monkeypatch.delenv("WANDB_API_KEY")
    command(f"{QUICK} logger.mode=online")
    assert (len(online.requests), len(offline_runs("out"))) == (0, 1)
    assert "credentials" in command.printed


def test_the_standard_variables_are_honoured_and_keys_win(command, online, monkeypatch):
    variables = {"PROJECT": "knees", "ENTITY": "team", "NAME": "first", "NOTES": "n", "TAGS": "a,b", "RUN_ID": "mine"}
    for name, value in (variables | {"RUN_GROUP": "g", "JOB_TYPE": "j", "DIR": "logs"}).items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    command(f"{QUICK} tags=[c]")
    wanted = {"project": "knees", "entity": "team", "displayName": "first", "notes": "n", "tags": ["a", "b", "c"]}
    wanted |= {"groupName": "g", "jobType": "j"}
    assert {key: online.runs["mine"].get(key) for key in wanted} == wanted
    assert list(Path("logs/wandb").glob("run-*-mine"))
    online.requests.clear()
    assert main(f"-m {QUICK} R=2,3 logger.project=brains".split()) == 0
    assert len({run["displayName"] for run in online.runs.values()}) == 3  # two cells and the summary
    assert {(run["project"], run["groupName"]) for run in online.runs.values()} == {("brains", "g")}


@pytest.mark.parametrize("then", ["online", "offline", "deleted"])
@pytest.mark.slow
def test_a_resumed_run_goes_on_in_its_wandb_run(command, online, patient, monkeypatch, then):
    line, store = f"{FIT} dataset.slices=[0,1]", FolderStore.put

    def store_and_stop(*arguments):
        store(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(FolderStore, "put", store_and_stop)
        assert main(line.split()) == 130
    (run,) = online.runs
    if then == "deleted":
        online.deleted.add(run)
    command(f"{line} logger.mode={'offline' if then == 'offline' else 'auto'}")
    if then == "offline":
        wandb_command("sync", str(offline_runs()[0].parent))
    if then == "deleted":
        (run,) = online.runs
    assert list(online.runs) == [run] and "psnr" in online.summary(run)
    assert [row["_step"] for row in online.history(run)] == list(range(3 if then == "deleted" else 6))


@pytest.mark.slow
def test_an_agent_gets_the_scores_of_new_and_finished_trials(online):
    online.sweep = {"command": [sys.executable, "-m", "mrirecon", "${args}"]}
    values = {"method": "cs_tv", "method.iterations": 2, "dataset": "phantom", "dataset.image_size": 24, "acs": None}
    arguments = {key: {"value": value} for key, value in values.items()}
    online.trials = [{"type": "run", "run_id": name, "program": "", "args": arguments} for name in ("one", "two")]
    printed = wandb_command("agent", "--count", "2", "lab/knees/search")
    assert printed.count("already finished") == 1
    (metrics,) = Path("outputs").glob("*/metrics.json")
    for run in ("one", "two"):
        assert (online.runs[run]["sweep"], online.runs[run]["project"]) == ("search", "knees")
        assert online.summary(run)["psnr"] == online.history(run)[-1]["psnr"] == json.loads(metrics.read_text())["psnr"]
        assert online.config(run)["method"] == "cs_tv" and "method.weight" in online.config(run)


def test_an_agents_arguments_become_settings():
    words = ["--R=4", "--acs=None", "--tags=['a b', 2]", "--method={'steps': 5, 'x': {'y': True}}", "--notes=[x=1"]
    flags = parse_flags([*words, "--config=a.yaml", "--dry-run"])
    assert flags.words == ["R=4", "acs=null", 'tags=["a b", 2]', "method.steps=5", "method.x.y=true", "notes=[x=1"]
    assert flags.config == Path("a.yaml") and flags.dry_run


@pytest.mark.parametrize("trouble", ["down", "hang", 401, 500])
@pytest.mark.slow
def test_a_bad_server_loses_nothing_and_is_tried_once(command, online, monkeypatch, capsys, trouble):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
    if trouble == "down":
        online.close()
    online.trouble = lambda request: trouble
    assert main(f"-m {QUICK} R=2,3 output=out".split()) == 0
    assert len(list(Path("out").rglob("metrics.json"))) == 2 and len(offline_runs()) == 3
    assert capsys.readouterr().err.count("could not start") == 1
    assert len({request.variables["name"] for request in online.requests if request.operation == "UpsertBucket"}) <= 1


def test_a_run_with_an_id_of_its_own_is_kept_offline_too(command, online, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    online.trouble = lambda request: 401
    command(QUICK)
    assert [path.name for path in offline_runs()] == ["run-mine.wandb"]


@pytest.mark.parametrize("trouble", ["hang", 500])
@pytest.mark.slow
def test_a_server_that_fails_later_is_given_up_at_the_exit(command, online, monkeypatch, trouble):
    """It never answers again, so that this ends at all shows the bound."""
    monkeypatch.setenv("WANDB_FINISH_TIMEOUT", "1")
    online.trouble = lambda request: trouble if online.runs else None
    score, advice = command(QUICK)["psnr"], command.printed.partition("wandb sync ")[2].splitlines()[0]
    assert score == command(f"{QUICK} logger=none output=alone")["psnr"]
    online.trouble = lambda request: None
    online.requests.clear()  # those that it refused
    wandb_command("sync", *advice.split())
    assert "psnr" in online.summary(*online.runs)
