"""The manual's decks and snippets run, and its links lead somewhere."""

import re
import subprocess
import sys

import pytest

from rfbm_hpc.deck.deck import Deck
from support import ENVIRONMENT, ROOT, simulate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


DECKS = {
    f"{page.stem}-{n}": text
    for page in PAGES
    for n, text in enumerate(blocks(page, "toml"))
    if "[run]" in text and "[domain]" in text
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECKS)
def test_a_deck_in_the_manual_runs(tmp_path, name):
    for item in (ROOT / "input_decks").iterdir():  # the files that such a deck may name
        (tmp_path / item.name).symlink_to(item)
    (path := tmp_path / "from the manual.toml").write_text(DECKS[name])
    found = Deck(path)
    found.validate(found.select())
    for case in found.select():
        assert simulate(path, settings=["run.particles=2"], case=case).state == "complete"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_the_snippets_run(tmp_path, page):
    script = "\n".join(blocks(page, "python"))
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=280
    )


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "input_decks/README.md"], ids=lambda page: page.stem
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    assert [
        page for page in PAGES[1:] if str(page.relative_to(ROOT)) not in PAGES[0].read_text()
    ] == []
