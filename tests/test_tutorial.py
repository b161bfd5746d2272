"""The tutorials' commands, and the decks of brains that are not shipped."""

import contextlib
import io
import json
import re
import runpy
import shlex
import shutil

import nrrd
import numpy as np
import pytest

from rfbm_hpc.cli import VERBS, program
from rfbm_hpc.deck.deck import Deck
from saved_images import write_folder, zipped
from support import ROOT, assert_within_errors, cli

DECKS = ROOT / "input_decks"


def test_the_shipped_atlas_is_what_its_script_draws():
    script = runpy.run_path(DECKS / "section" / "draw_atlas.py")
    np.testing.assert_array_equal(nrrd.read(f"{DECKS}/section/atlas.nrrd")[0], script["atlas"]())


def commands(page):
    """The arguments of each command in a tutorial."""
    text = (ROOT / "docs/tutorials" / page).read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    return [shlex.split(line)[1:] for line in script.splitlines()]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Return a function that carries out a command, and returns what it prints.

    A deck is run in a process of its own. The other verbs share this one, which saves their imports.
    """
    monkeypatch.chdir(tmp_path)

    def carry_out(*arguments):
        if arguments[0] not in VERBS:
            return cli(*arguments, cwd=tmp_path).stdout
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            assert not program.main(arguments, standalone_mode=False)
        return printed.getvalue()

    return carry_out


@pytest.mark.slow
def test_the_first_tutorial_finds_the_exponent(follow, tmp_path):
    for arguments in commands("exponent.md"):
        if arguments[0] not in ("fit", "exponent"):
            follow(*arguments)
            continue
        (found,) = json.loads(follow(*arguments, "--json"))
        assert_within_errors(found["exponent"], 2 / 1.6 - 2, found["combined_error"])
    assert (tmp_path / "figures/interval_wall_distance.png").exists()


@pytest.mark.slow
def test_the_second_tutorial_finds_the_stains_alpha_and_overlays_the_atlas(follow, tmp_path):
    truth = runpy.run_path(DECKS / "section" / "draw_atlas.py")["ALPHA"]
    for arguments in commands("atlas.md"):
        if arguments[0] != "compare":
            follow(*arguments)
            continue
        found = json.loads(follow(*arguments, "--json"))
    best = found["best"]["noise.alpha"]
    assert best["low"] < truth < best["high"] < best["low"] + 0.4
    density, labels = (
        nrrd.read(str(path))[0]
        for path in (tmp_path / "atlas_grid.nrrd", DECKS / "section/atlas.nrrd")
    )
    np.testing.assert_array_equal(np.isfinite(density), labels[5:6] > 0)


@pytest.mark.parametrize("name", ["mouse_section", "mouse_stack"])
def test_a_deck_of_real_contours_reads_their_like(tmp_path, name):
    path = shutil.copy(DECKS / "real" / f"{name}.toml", tmp_path)
    contour = "ymin= 600\nymax= 609\n" + "".join(f"{y} 0 20\n" for y in range(600, 610))
    write_folder(tmp_path / "example-input", {"outline_lr.dat": contour})
    lists = {"shaplist.dat": "47 1\n48 1\n", "holelist.dat": "47 0\n48 0\n"}
    stack = zipped({**lists, "shap01_47.dat": contour, "shap01_48.dat": contour})
    (tmp_path / "example-input.zip").write_bytes(stack)
    assert Deck(path).case(0).domain.volume == {"mouse_section": 200, "mouse_stack": 4800}[name]
