"""`rfbm-hpc example` hands out the sample decks, also from a wheel."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from click.testing import CliRunner

from rfbm_hpc import InputError
from rfbm_hpc.cli.example import command
from rfbm_hpc.deck.deck import Deck
from support import ROOT, cli

FOLDER = ROOT / "input_decks"
NAMES = sorted(str(path.relative_to(FOLDER).with_suffix("")) for path in FOLDER.rglob("*.toml"))


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(command, arguments, catch_exceptions=False).output


def test_every_deck_is_listed_with_a_summary(example):
    rows = [line.split(maxsplit=1) for line in example().splitlines()]
    assert sorted(name for name, _summary in rows) == NAMES


@pytest.mark.parametrize("name", ["interval", "raphe.toml", "atlas", "small/brain"])
def test_a_copy_finds_its_files(example, name):
    example(name)
    copy, original = Path(name).with_suffix(".toml").name, (FOLDER / name).with_suffix(".toml")
    assert Deck(copy).case(0).domain.volume == Deck(original).case(0).domain.volume


def test_the_folder_may_be_left_out_only_where_the_name_is_unique(example):
    assert example("mouse_stack") == "wrote mouse_stack.toml\n"
    with pytest.raises(InputError, match="paper/wall_rules or small/wall_rules"):
        example("wall_rules")


@pytest.mark.parametrize("mine", ["atlas.toml", "section/ontology.csv"])
def test_a_users_file_is_never_replaced(example, tmp_path, mine):
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("mine")
    with pytest.raises(InputError, match=f"{mine} exists and differs"):
        example("atlas")
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["mine"]


def test_two_examples_may_share_a_file(example):
    example("atlas")
    assert "section/ontology.csv is already here" in example("raphe")


@pytest.mark.parametrize("name", ["intervall", "../README", "section/atlas.nrrd", ""])
def test_an_unknown_name_copies_nothing(example, tmp_path, name):
    with pytest.raises(InputError, match="no example is called"):
        example(name)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_wheel_holds_the_decks_and_the_descriptions_of_their_keys(tmp_path):
    source, site, work = (tmp_path / name for name in ("source", "site", "work"))
    skipped = shutil.ignore_patterns(".*", "build", "docs", "tests", "*.egg-info", "*.h5")
    shutil.copytree(ROOT, source, symlinks=True, ignore=skipped)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(*source.glob("dist/*.whl")).extractall(site)
    shutil.rmtree(source)
    work.mkdir()

    def installed(*arguments):
        return cli(*arguments, cwd=work, env={"PYTHONPATH": str(site)}).stdout

    assert sorted(line.split()[0] for line in installed("example").splitlines()) == NAMES
    installed("example", "atlas")
    for name in ("atlas.toml", "section/atlas.nrrd", "section/micrograph.png"):
        assert (work / name).read_bytes() == (FOLDER / name).read_bytes()
    assert installed("keys") == cli("keys", cwd=work).stdout
