"""The manual says what the product does."""

import csv
import re
import shlex
from pathlib import Path

import pytest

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


def test_links_to_sections_find_their_heading():
    for page in (DOCS.parent / "README.md", *DOCS.glob("*.md")):
        for target, section in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
            text = (page.parent / target if target else page).read_text("utf-8")
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            assert section in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], page.name
