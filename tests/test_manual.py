"""The manual's code runs, page by page, and its links lead somewhere."""

import re
import shutil

import processes
import pytest
from processes import ROOT

pytestmark = pytest.mark.serial

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
CODE = {path: re.findall(r"```python\n(.*?)```", text, re.S) for path, text in PAGES.items()}


@pytest.mark.parametrize("page", sorted(p for p in CODE if CODE[p]), ids=lambda p: p.name)
def test_the_code_runs(page, folder):
    (folder / "demos").mkdir()
    shutil.copy(ROOT / "demos/channel.msh", folder / "demos")
    (folder / "page.py").write_text("\n".join(CODE[page]), "utf-8")
    processes.run("page.py", cwd=folder)
    for path in re.findall(r'"(results/.*?)"', "\n".join(CODE[page])):
        assert (folder / path).exists()


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda p: p.name)
def test_links(page):
    for name, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^#)"]*)#?([^)"]*)', PAGES[page]):
        target = (page.parent / name).resolve() if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", PAGES[target])
            assert anchor in [re.sub(r"[^\w ]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_gallery_has_every_demo_and_small_pictures():
    helpers = {"common.py", "tables.py"}
    demos = {path.name for path in ROOT.glob("demos/*.py")} - helpers
    assert not [name for name in demos if f"demos/{name})" not in PAGES[ROOT / "docs/gallery.md"]]
    assert max(path.stat().st_size for path in ROOT.glob("docs/gallery/*")) < 120_000
