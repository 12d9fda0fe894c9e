"""The manual's examples run as written, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mpi_launch import TIMEOUT_SECONDS
from small_feeders import write

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "feeders" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/getting-started.md", "docs/mpi.md", pytest.param("docs/estimation.md", marks=pytest.mark.slow)],
)
def test_the_examples_run(tmp_path, page):
    shutil.move(write(tmp_path), tmp_path / "Master.dss")
    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    commands = [
        ["sh", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
        for language, text in blocks
        if not text.startswith("make")  # which is what runs these tests
    ]
    assert len(commands) >= 2
    for command in commands:
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, timeout=TIMEOUT_SECONDS
        )
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8"))):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor and path.exists() else []
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        broken += [f"{target}#{anchor}"] * (not path.exists() or bool(anchor and anchor not in anchors))
    assert broken == []
