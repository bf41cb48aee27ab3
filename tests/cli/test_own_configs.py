"""A lab's folder of options, as Hydra's users expect it to work."""

import codecs
import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import write

from mrirecon.cli.completion import suggestions
from mrirecon.cli.main import main

QUICK_CS = "defaults: [cs_tv]\niterations: 3\n"


@pytest.fixture
def shown(command):
    """The configs that a line composes."""

    def show(line):
        code = main([*line.split(), "--cfg", "job"])
        out, command.printed = command.capsys.readouterr()
        assert code == 0, command.printed
        return list(yaml.safe_load_all(out))

    return show


@pytest.mark.parametrize(
    "way",
    [
        "--config-dir conf",
        "hydra.searchpath=[conf]",
        "+hydra.searchpath=[file://conf]",
        "hydra.searchpath=[pkg://ours.conf]",
        "--config job.yaml",
    ],
)
def test_each_way_to_name_a_folder(shown, way, monkeypatch):
    write({"conf/method/quick.yaml": QUICK_CS, "job.yaml": "hydra:\n  searchpath: [file://conf]\n"})
    write({"ours/__init__.py": "", "ours/conf/method/quick.yaml": QUICK_CS})
    monkeypatch.syspath_prepend(Path.cwd())
    (config,) = shown(f"{way} method=quick")
    assert (config["method"]["name"], config["method"]["iterations"]) == ("cs_tv", 3)


def test_every_group_takes_an_option_that_extends_a_shipped_one(shown):
    write(
        {
            "conf/method/mine.yaml": "defaults: [siren]\nsteps: 7\n",
            "conf/sampling/mine.yaml": "defaults: [equispaced]\nthrough: first\n",
            "conf/dataset/mine.yaml": "defaults: [file]\npath: scans\n",
            "conf/device/mine.yaml": "defaults: [cpu]\nthreads: 3\n",
            "conf/logger/mine.yaml": "defaults: [wandb]\nproject: ours\n",
        }
    )
    (config,) = shown("-cd conf method=mine sampling=mine dataset=mine device=mine logger=mine")
    assert config["method"]["steps"] == 7 and config["method"]["width"] == shown("method=siren")[0]["method"]["width"]
    assert (config["sampling"]["through"], config["R"], config["dataset"]["path"]) == ("first", 4, "scans")
    assert (config["device"]["threads"], config["logger"]["project"]) == (3, "ours")
    assert shown("-cd conf method=mine")[0]["sampling"]["name"] == "equispaced"
    (plain,) = shown("-cd conf dataset=mine")
    assert (plain["method"]["name"], plain["sampling"]["name"]) == ("auto", "acquired")


def test_an_extended_option_is_stored_so_that_it_needs_no_folder(command):
    write({"conf/method/quick.yaml": QUICK_CS})
    first = command("-cd conf method=quick R=2")
    assert main(["--config", "out/config.yaml", "output=again"]) == 0
    assert json.loads(Path("again/metrics.json").read_text())["psnr"] == first["psnr"]


def test_the_folders_own_config_is_still_read(shown):
    write({"conf/config.yaml": "method: quick\nseed: 5\n", "conf/other.yaml": "seed: 6\n"})
    write({"conf/method/quick.yaml": QUICK_CS})
    assert [shown(line)[0]["seed"] for line in ("-cd conf", "-cp conf -cn other", "-cd conf seed=7")] == [5, 6, 7]
    assert shown("-cd conf")[0]["method"]["iterations"] == 3


def test_an_experiment_in_hydras_form_is_a_set_of_settings(shown):
    overlay = "# @package _global_\ndefaults:\n  - override /method: siren\nR: 5\nmethod:\n  steps: 9\ntags: [a]\n"
    write({"conf/experiment/five.yaml": overlay})
    for line in ("experiment=five", "+experiment=five"):
        (config,) = shown(f"-cd conf {line}")
        assert (config["method"]["name"], config["method"]["steps"], config["R"]) == ("siren", 9, 5)
    assert [config["seed"] for config in shown("-cd conf -m experiment=five seed=1,2")] == [1, 2]


def test_a_table_extends_a_shipped_one(shown):
    rows = "rows:\n  TransUNet: null\n  Wavelets: {method: cs_wavelet}\n"
    write({"conf/experiment/more.yaml": f"defaults: [nerf_table1]\n{rows}columns: {{R: 4}}\n"})
    configs = shown("-cd conf experiment=more")
    names = [config["method"]["name"] for config in configs]
    assert names[-1] == "cs_wavelet" and "transunet" not in names and "nerf_radial" in names
    assert {config["R"] for config in configs} == {4}


def test_a_table_takes_hydras_defaults_and_any_cases(shown):
    cases = "cases: {a: {R: 4, seed: 1}, b: {R: 4, seed: 2}, c: {seed: 3}}\n"
    write(
        {"conf/experiment/t.yaml": f"defaults: [override /dataset: phantom]\nrows: {{A: {{method: sense}}}}\n{cases}"}
    )
    found = [(config["dataset"]["name"], config["seed"]) for config in shown("-cd conf experiment=t")]
    assert found == [("phantom", 1), ("phantom", 2), ("phantom", 3)] and len(shown("-cd conf experiment=t R=4")) == 2


def test_an_option_that_asks_for_undersampling_gets_it_on_files(shown):
    write({"conf/method/at_three.yaml": "# @package _global_\ndefaults: [siren]\nR: 3\n"})
    assert shown("-cd conf method=at_three dataset=file")[0]["sampling"]["name"] == "equispaced"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_option_may_come_from_windows(shown, encoding):
    text = "# @package _global_\r\n# größer\r\ndefaults: [cs_tv]\r\nseed: 4\r\nmethod:\r\n  weight: 1e-3\r\n"
    write({"conf/method/mine.yaml": ""})
    Path("conf/method/mine.yaml").write_bytes(codecs.encode(text, encoding))
    (config,) = shown("-cd conf method=mine")
    assert (config["seed"], config["method"]["weight"]) == (4, 0.001)


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("method/mine", "defaults: [cs_tv]\nwieght: 1\n", "Did you mean method.weight"),
        ("method/mine", "defaults: [cs_tv]\niterations: many\n", "method.iterations=many is not valid"),
        ("method/mine", "defaults: [cs_tvv]\n", "mine.yaml cannot be composed"),
        ("method/mine", "iterations: 3\n", "mine.yaml must name a class"),
        ("method/mine", "defaults: [cs_tv]\nmethod: {weight: 1}\n", "# @package _global_"),
        ("method/mine", "a: [1\n", "mine.yaml, line 2"),
        ("method/mine", "# @package _global_\ndefaults: [cs_tv]\nsede: 1\n", "Did you mean seed"),
        ("method/mine", "# @package _global_\ndefaults: [cs_tv]\ncoils: {_target_: os.system}\n", "coils"),
        ("device/mine", "_target_: os.PathLike\n", "not possible in device"),
        ("experiment/mine", "rows: {A: {method: cs_tv}}\ntitel: x\n", "Did you mean title"),
        ("experiment/mine", "rows: {A: {method: cs_tv}}\nbase: B\n", "must be one of its rows"),
        ("experiment/mine", "rows: [cs_tv]\n", "rows must hold"),
        ("experiment/mine", "rows: {A: {method: cs_tv}}\nquantities: [pnsr]\n", "Did you mean psnr"),
        ("experiment/mine", "rows: {A: {method: cs_tv}}\nsettings: {method.wieght: 1}\n", "Did you mean method.weight"),
        ("experiment/mine", "rows: {A: {method: cs_tv, method.steps: 1}, B: {method: siren}}\n", "method.steps"),
        ("experiment/mine", "defaults: [mine]\n", "extends itself"),
    ],
)
@pytest.mark.slow
def test_a_wrong_option_gets_one_message(command, file, text, message):
    write({f"conf/{file}.yaml": text})
    assert message in command.error(f"-cd conf {file.replace('/', '=')} --cfg job")


def test_wrong_folders_and_hidden_options_are_named(command, shown):
    write({"conf/method/siren.yaml": "steps: 1\n", "conf/method/late.yml": QUICK_CS, "empty/readme": ""})
    assert "no folder" in command.error("-cd nowhere")
    assert "holds neither" in command.error("-cd empty")
    assert "--config-dir" in command.error("method=late")
    assert "late.yml to end in .yaml" in command.error("-cd conf method=late")
    assert shown("-cd conf method=siren")[0]["method"]["steps"] > 1 and "siren.yaml is not used" in command.printed


def test_notes_tags_and_free_keys_are_stored_and_change_no_result(command, shown):
    line = "method=zero_filled R=2"
    command(f"{line} notes=first,${{try}} tags=[a,3] +who=ada +scanner.field=1.5")
    stored = yaml.safe_load(Path("out/config.yaml").read_text())
    assert (stored["notes"], stored["tags"]) == ("first,${try}", ["a", 3])
    assert stored["free"] == {"who": "ada", "scanner.field": 1.5}
    assert shown("--config out/config.yaml")[0]["free"] == stored["free"]
    command(line)
    assert "already finished" in command.printed
    assert [config["free"] for config in shown("-m R=2,3 +note=a,b")] == [{"note": "a,b"}] * 2
    assert "Did you mean method" in command.error("+mehtod=siren")
    assert "no key who" in command.error("who=ada")


def test_info_tells_where_each_option_comes_from(command):
    write({"conf/method/quick.yaml": QUICK_CS})
    assert main(["-cd", "conf", "--info", "method=quick"]) == 0
    printed = command.capsys.readouterr().out
    assert all(part in printed for part in ("method/quick", "method/cs_tv", str(Path.cwd() / "conf"), "iterations: 3"))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "sampli",
            [
                "sampling.angle_range=",
                "sampling.geometry=",
                "sampling.per_frame=",
                "sampling.scheme=",
                "sampling.seed=",
                "sampling.spokes=",
                "sampling=",
            ],
        ),
        ("method=cs_", ["method=cs_low_rank", "method=cs_temporal", "method=cs_tv", "method=cs_wavelet"]),
        ("-m method=siren,ra", ["method=siren,raki"]),
        ("-cd conf +method=qu", ["+method=quick"]),
        ("method=cs_tv method.it", ["method.iterations="]),
        ("preset=p", ["preset=paper"]),
        ("experiment=nerf_t", ["experiment=nerf_table1", "experiment=nerf_table2"]),
        ("--dry", ["--dry-run"]),
        ("dataset=file dataset.path=", []),
    ],
)
def test_completion(command, line, expected):
    write({"conf/method/quick.yaml": QUICK_CS})
    assert suggestions(f"mrirecon {line}") == expected


@pytest.mark.skipif(sys.platform == "win32", reason="needs bash")
def test_bash_completes_through_hydras_script():
    script = (
        f'PATH="{Path(sys.executable).parent}:$PATH"; eval "$(mrirecon -sc install=bash)"; '
        'COMP_LINE="mrirecon sampling=spi" COMP_POINT=21 COMP_CWORD=1; hydra_bash_completion; echo "${COMPREPLY[@]}"'
    )
    assert subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout.strip() == "sampling=spiral"
