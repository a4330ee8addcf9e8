import os
import re

import pytest

from mgd_spark import Store
from tests.support.helpers import ROOT, finished
from tests.support.manual import follow


def test_the_worked_example_as_it_is_written(spark, mgd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert "optimal" in follow((ROOT / "README.md").read_text(), mgd)
    assert [run.run_id for run in Store("example/tiny").runs()] == ["monday"] * 2


@pytest.mark.slow
@pytest.mark.long
def test_the_scripts_run_in_a_fresh_clone_and_print_the_headline_table(tmp_path):
    """The README's other script, scripts/test.sh, is what runs the tests."""
    readme = (ROOT / "README.md").read_text()
    assert set(re.findall(r"bash scripts/(\w+)\.sh", readme)) == {"example", "test", "headline", "site"}
    finished(["git", "clone", ROOT, tmp_path])
    said = finished(
        ["bash", "scripts/example.sh"], cwd=tmp_path, env=os.environ | {"MGD_CACHE_DIR": str(tmp_path / "cache")}
    )
    assert "optimal" in said.stdout
    assert (tmp_path / "example/report.html").stat().st_size > 10_000
    table = finished(["bash", "scripts/headline.sh"], cwd=tmp_path).stdout
    assert (table.count("\n"), table in readme) == (6, True), table


def test_the_manual_names_only_files_and_sections_that_exist():
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text()
        for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if section else [""]
            assert section in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (
                page,
                section,
            )
        by_folder = re.compile(r"^\| `(\w+)` \|.*\| (`[\w/]+\.py`.*) \|$", re.MULTILINE)
        rows = by_folder.findall(text) if page.name == "architecture.md" else []
        named = re.findall(r"`(\w+/[\w/]+\.py)`", by_folder.sub("", text) if rows else text)
        named += [f"{folder}/{file}" for folder, files in rows for file in re.findall(r"`([\w/]+\.py)`", files)]
        assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "mgd_spark" / name).exists())] == []


def test_the_map_has_every_folder_of_the_package():
    folders = {file.parent.name for file in (ROOT / "mgd_spark").glob("*/__init__.py")}
    text = (ROOT / "docs/architecture.md").read_text()
    assert folders <= set(re.findall(r"\w+", text.split("```")[1]))
    assert folders == set(re.findall(r"^\| `([a-z]+)` \|", text, re.MULTILINE))
