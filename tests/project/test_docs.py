"""Every Python block of the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from support import COMM

import dolfinx_hdg_apost as hdg

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run_and_their_assertions_hold(page, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    if COMM.rank == 0:
        Path("demos").symlink_to(ROOT / "demos")
    COMM.barrier()
    names = {}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_interface_page_names_everything_public():
    text = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in hdg.__all__ if not re.search(rf"(`|:: |\.){name}\b", text)] == []


def test_table_of_the_paper_names_real_code():
    text = (ROOT / "docs" / "architecture.md").read_text()
    places = re.findall(r"`([\w/]+\.py)`: `(\w+)`", text)
    assert len(places) > 15
    for file, name in places:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "dolfinx_hdg_apost" / file).read_text())
