"""The site builds without a broken link, and the tutorial runs in a real kernel."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import feeder3ph

ROOT = Path(__file__).parents[1]


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"^::: feeder3ph\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*feeder3ph.__all__, "plots"])
    assert [name for name in listed if not getattr(feeder3ph, name).__doc__] == []


def test_the_papers_table_names_files_that_exist():
    paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", (ROOT / "docs" / "papers.md").read_text("utf-8"))
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists() and not (ROOT / "feeder3ph" / path).exists()] == []


def test_the_citation_has_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
def test_the_site_builds_with_search_mathematics_and_docstrings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "<math" in (tmp_path / "mathematics.html").read_text("utf-8")
    assert "mpi4py communicator" in (tmp_path / "api.html").read_text("utf-8")
    assert "Turnover" in json.dumps(json.loads((tmp_path / "search" / "search_index.json").read_text("utf-8")))


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_its_pictures(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 4
    assert sum("<b>OPTIMAL</b>" in data.get("text/html", "") for data in shown) == 2
