"""The manual's examples run as written, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from regulated_feeders import LOOPED
from small_feeders import write

import feeder3ph

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "feeders" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST = "README.md", "getting-started.md"
ELSEWHERE = ("architecture.md",)  # its examples are modules, which the tests of the architecture register
# `make` is what runs these tests. The scripts are run below, and with the tests of `lowrank`.
NOT_HERE = "make", "python scripts/"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    blocks = re.findall(r"```(sh|python|console)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    for language, text in blocks if page.name not in ELSEWHERE else ():
        if language == "console":
            yield ["sh", "-ec", text.splitlines()[0].removeprefix("$ ")]
        elif not text.startswith(NOT_HERE):
            yield ["sh", "-ec", text] if language == "sh" else [sys.executable, "-c", text]


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name not in FIRST)) for page in PAGES if any(examples(page))],
    ids=name_of,
)
def test_the_examples_run(tmp_path, page):
    shutil.move(write(tmp_path), tmp_path / "Master.dss")
    shutil.copytree(ROOT / "scripts" / "examples", tmp_path / "scripts" / "examples")
    for command in examples(page):
        run(command, tmp_path)


@pytest.mark.shared
@pytest.mark.parametrize(
    ("script", "arguments", "words"),
    [
        ("check_feeders.py", ["opendss/34Bus"], "ieee34"),
        ("compare_methods.py", ["matpower", "--case", "WB2", "--details"], "| WB2 | 905.73 | 0 |"),
        ("benchmark.py", ["--studies", "studies", "--repeat", "1", "command"], "feeder3ph solve ieee123"),
    ],
)
def test_the_scripts_run(shared, script, arguments, words):
    assert words in run([sys.executable, ROOT / "scripts" / script, *arguments], shared)


def test_the_studies_with_controls(tmp_path):
    feeder, case = re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / "controls.md").read_text("utf-8"), re.S)
    (tmp_path / "looped.m").write_text(LOOPED)
    for text, count in (feeder, 5), (f'feeder = "looped.m"\n{case}', 2):
        (tmp_path / "study.toml").write_text(text)
        assert len(feeder3ph.solve(tmp_path / "study.toml", method="local").controls) == count


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    broken = []
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8"))):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor and path.exists() else []
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        broken += [f"{target}#{anchor}"] * (not path.exists() or bool(anchor and anchor not in anchors))
    assert broken == []
