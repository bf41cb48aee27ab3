import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from helpers import coil_scan, psnr

import mrirecon
import mrirecon.methods
from mrirecon.config.tree import option_text

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_everything_and_runs_in_any_folder(tmp_path):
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
    script = (
        "import sys; sys.path.insert(0, 'site'); import mrirecon.configs; from mrirecon.cli.main import main;"
        "assert 'site' in mrirecon.configs.__file__ and 'site' in mrirecon.__file__;"
        "sys.exit(main('experiment=nerf_table2 method.steps=1 dataset.image_size=48 logger=none output=out'.split()))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(list((tmp_path / "out").rglob("metrics.json"))) == 10


def test_shipped_files_are_small():
    assets = ROOT / "mrirecon/assets"
    assert (assets / "colin27.nii.gz").stat().st_size < 2e6
    assert (assets / "prior.pt").stat().st_size < 10e6


def test_the_api_page_runs_and_names_everything_public(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert names["scores"].psnr > 20
    assert all(f"`{name}" in page and getattr(mrirecon, name) for name in mrirecon.__all__)


def test_the_method_on_the_page_about_adding_one_works(tmp_path, monkeypatch):
    code, settings = re.findall(
        r"```(?:python|yaml)\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL
    )
    (tmp_path / "descent.py").write_text(code)
    monkeypatch.setattr("mrirecon.methods.__path__", [*mrirecon.methods.__path__, str(tmp_path)])
    monkeypatch.setattr(
        "mrirecon.config.tree.option_text",
        lambda group, name, own=option_text: settings if name == "descent" else own(group, name),
    )
    sampled = mrirecon.undersample(coil_scan(32, coils=4), "equispaced", R=2, acs=10)
    assert psnr(sampled, "descent", holdout="tune") > psnr(sampled, "zero_filled") + 3


def test_links_between_the_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
