import csv
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mrirecon
import mrirecon.methods

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder into which a freshly built wheel is unpacked."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    source = tmp_path / "source"
    for name in ("mrirecon", "configs"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    files = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", str(tmp_path), str(source)]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {re.sub("^configs/", "mrirecon/configs/", name) for name in files} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    return tmp_path / "site"


def run_installed(site, folder, line):
    """As the installed command runs: the working folder is not on Python's path."""
    script = (
        "import sys, mrirecon.configs; from mrirecon.cli.main import main;"
        f"assert all(module.__file__.startswith({str(site)!r}) for module in (mrirecon, mrirecon.configs));"
        "sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-P", "-c", script, *line.split(), "logger=none", "output=out"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return list(csv.DictReader((folder / "out/report/table.csv").read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_the_wheel_runs_an_experiment_in_any_folder(installed, tmp_path):
    assert len(run_installed(installed, tmp_path, "experiment=nerf_table2 method.steps=1 dataset.image_size=48")) == 10


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
@pytest.mark.slow
def test_the_wheel_runs_the_example_lab(installed, tmp_path, launcher):
    shutil.copytree(ROOT / "examples/lab", tmp_path, dirs_exist_ok=True)
    line = f"--config-dir conf experiment=ours dataset.image_size=40 acs=8 training.steps=20 hydra/launcher={launcher}"
    rows = run_installed(installed, tmp_path, line + " hydra.launcher.n_jobs=2" * (launcher == "joblib"))
    scores = {row["method"]: float(row["psnr"]) for row in rows}
    assert list(scores) == ["Zero-filled", "CS with wavelets", "Landweber", "Cascade", "Cascade, untrained"]
    assert min(scores["Landweber"], scores["Cascade"]) > scores["Zero-filled"] + 0.5


def test_shipped_files_are_small():
    assets = ROOT / "mrirecon/assets"
    assert (assets / "colin27.nii.gz").stat().st_size < 2e6
    assert (assets / "prior.pt").stat().st_size < 10e6


@pytest.mark.slow
def test_the_api_page_runs_and_names_everything_public(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert names["scores"].psnr > 20
    assert all(f"`{name}" in page and getattr(mrirecon, name) for name in mrirecon.__all__)


def test_the_page_about_extending_quotes_the_example():
    example = "".join(
        path.read_text("utf-8") for path in (ROOT / "examples/lab").rglob("*") if path.suffix in (".py", ".yaml")
    )
    blocks = re.findall(r"```(?:python|yaml)\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)
    assert len(blocks) > 3 and all(block in example for block in blocks)


def test_the_map_of_the_package_has_every_folder():
    folders = {path.parent.name for path in (ROOT / "mrirecon").glob("*/__init__.py")} - {"configs"}
    assert set(re.findall(r"^(\w+)/ ", (ROOT / "docs/extending.md").read_text("utf-8"), re.MULTILINE)) == folders


def test_links_between_the_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
