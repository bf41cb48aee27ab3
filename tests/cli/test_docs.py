"""The manual says what the product does."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from sweep_support import table_of

from mrirecon.cli.main import main

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_the_tutorial_gives_its_table_and_the_glossary_has_its_columns(command):
    page = (DOCS / "tutorial.md").read_text("utf-8")
    exec(*re.findall(r"```python\n(.*?)```", page, re.DOTALL), {})
    for line in re.findall(r"```bash\n(.*?)\n```", page, re.DOTALL):
        assert main(shlex.split(line)[1:]) == 0
    rows = r"^R=3 +(\w+) +[\d.]+ +1 +([\d.]+)"
    shown, found = (dict(re.findall(rows, text, re.MULTILINE)) for text in (page, command.capsys.readouterr().out))
    assert len(shown) == 4 and all(abs(float(found[name]) - float(shown[name])) < 0.3 for name in shown)
    glossary = (DOCS / "glossary.md").read_text("utf-8").partition("## Columns")[2]
    for table in Path().rglob("metrics.csv"):
        assert all(f"`{column}`" in glossary for column in next(csv.reader(table.read_text().splitlines())))


@pytest.mark.slow
def test_the_worked_example_gives_a_table_over_three_seeds_and_a_figure(command):
    page = (DOCS / "paper.md").read_text("utf-8")
    shutil.copytree(DOCS.parent / "examples/lab", ".", dirs_exist_ok=True)
    assert Path("conf/experiment/paper.yaml").read_text("utf-8") in page
    stand_in = shlex.join([sys.executable, str(DOCS.parent / "tests/bart_stand_in.py")])
    shell = "" if shutil.which("bart") else f'bart() {{ {stand_in} "$@"; }}\n'
    for block in re.findall(r"```bash\n(.*?)\n```", page, re.DOTALL):
        if block.startswith("mrirecon"):
            assert all(main(shlex.split(line)[1:]) == 0 for line in block.splitlines())
        else:
            subprocess.run(["bash", "-ec", shell + block], check=True)
    rows = {row["method"]: row for row in table_of("paper")}
    assert list(rows) == ["Cascade", "Cascade, untrained", "CS with wavelets", "BART"]
    zero_filled = json.loads(Path("problem/metrics.json").read_text())["psnr"]
    assert {row["seeds"] for row in rows.values()} == {"3"} and float(rows["BART"]["psnr"]) > zero_filled + 4
    assert float(rows["Cascade, untrained"]["psnr_high"]) < -1 and float(rows["BART"]["roi_psnr"]) > 25
    assert Path("paper/report/images_1_1.pdf").read_bytes().startswith(b"%PDF")
    assert "looks" not in Path("paper/report/table.md").read_text("utf-8")


def test_links_to_sections_find_their_heading():
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        for target, section in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
            text = (page.parent / target if target else page).read_text("utf-8")
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], page.name
