"""MkDocs hooks. The pages are written to be read as plain files, and these make a site of them.

The README, the bundled feeders' page and the tutorial join the site, and `math` blocks become MathML, so the site needs
no script from elsewhere.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
NOTEBOOK = DOCS / "tutorial.ipynb"
ADDED = {"index.md": ROOT / "README.md", "bundled.md": ROOT / "feeders" / "README.md", "tutorial.md": NOTEBOOK}


def on_config(config: Any) -> None:
    def formula(source: str, *_: Any, **__: Any) -> str:
        return f'<div style="overflow-x: auto; padding: 0.3em 0 1em">{convert(source, display="block")}</div>'

    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [{"name": "math", "class": "", "format": formula}]}


def _text(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path != NOTEBOOK:
        return text
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
    parts = [f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells]
    return "\n\n".join([*parts, f'<a href="{path.name}" download>Download this as a notebook</a>'])


def on_files(files: Any, config: Any) -> None:
    for name, path in ADDED.items():
        files.append(File.generated(config, name, content=_text(path)))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links go to where their pages are in the site. One to another file of the project becomes plain text."""
    folder, pages = ADDED.get(page.file.src_uri, NOTEBOOK).parent, {path: name for name, path in ADDED.items()}

    def relinked(link: re.Match[str]) -> str:
        target = (folder / link[2]).resolve()
        if target in pages or target.is_relative_to(DOCS):
            return f"[{link[1]}]({pages.get(target) or Path(os.path.relpath(target, DOCS)).as_posix()}{link[3]})"
        return link[1] if target.exists() else link[0]

    return re.sub(r"\[([^][]*(?:\[[^][]*\][^][]*)*)\]\(([^):#]+)(#[^)]*|)\)", relinked, markdown)
