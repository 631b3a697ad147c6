"""Hooks for MkDocs, so that the pages can link to the rest of the checkout as plain Markdown does.

The README becomes the first page, and each file that a page links to gets a page under source/.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
# A link or a picture that is no address and no anchor, up to any anchor.
LINK = re.compile(r'(?<=\]\()(?!http|#)[^#)]+|(?<=src=")(?!http)[^"]+')


def on_files(files: Files, config: Any) -> Files:
    """Add those pages, and let the links lead to them."""
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    linked: set[Path] = set()

    def in_site(target: Path) -> str:
        if target == ROOT / "README.md":
            return "index.md"
        if target.is_relative_to(ROOT / "docs"):
            return target.relative_to(ROOT / "docs").as_posix()
        linked.add(target)
        return f"source/{target.relative_to(ROOT)}.md"

    for page in list(files.documentation_pages()):
        folder = ROOT if page.src_uri == "index.md" else ROOT / "docs"
        page.content_string = LINK.sub(
            lambda link, folder=folder: in_site((folder / link[0]).resolve()), page.content_string
        )
    for path in sorted(linked):
        text = f"# {path.relative_to(ROOT)}\n\n````\n{path.read_text('utf-8')}````\n"
        files.append(File.generated(config, in_site(path), content=text))
    return files
