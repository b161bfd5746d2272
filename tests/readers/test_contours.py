"""Sections and stacks of contours, against a plain twin of the authors' rules."""

import math
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from damage import damaged
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.images import Reading
from saved_images import write_folder, zipped
from support import assert_same_bits, assert_within_errors, cli, deck, save, simulate

RANDOM = np.random.default_rng(1)


def contour(low, high, left, right):
    """Its rows by y, with ragged ends."""
    return {
        y: (left and left + RANDOM.integers(2), right + RANDOM.integers(3))
        for y in range(low, high + 1)
    }


def text(rows):
    lines = [f"{y}\t{left}\t{right}" for y, (left, right) in rows.items()]
    return "\r\n".join([f" ymin=  {min(rows)}", f"ymax= {max(rows)}", *lines, "", ""])


OUTLINE, HOLE = contour(16, 35, 5, 30), contour(20, 26, 12, 18)
SECTION = {"outline_lr.dat": text(OUTLINE), "hole01_lr.dat": text(HOLE)}
CONTOURS = {
    ("shap", 1, 1): contour(40, 52, 0, 9),
    ("shap", 1, 2): contour(36, 61, 0, 20),
    ("shap", 1, 3): contour(38, 55, 0, 14),
    ("shap", 2, 2): contour(56, 70, 6, 15),
    ("shap", 2, 3): contour(52, 66, 3, 11),
    ("hole", 1, 1): contour(43, 49, 0, 3),
    ("hole", 1, 2): contour(42, 52, 0, 6),
}
STACK = {
    "shaplist.dat": "MAXNUMshapes=2\r\nsec. s1 s2\r\n1 1 0 \r\n2 1 1\r\n3 1 1\r\n",
    "holelist.dat": "MAXNUMHOLES=1\r\nsec. h1\r\n1 1\r\n2 1\r\n3 0\r\n",
    "hole01_03.dat": "not listed, and so not read",
    **{f"{kind}{n:02}_{s:02}.dat": text(rows) for (kind, n, s), rows in CONTOURS.items()},
}


def is_tissue(x, y, z, spacing):
    def nint(value):
        return math.floor(value + 0.5)

    def within(kind, n):
        section, f = int(z // spacing), z % spacing / spacing
        a, b = (CONTOURS.get((kind, n, s)) for s in (section, section + 1))
        if not (a and b):
            return False
        low, high = (nint(f * end(b) + (1 - f) * end(a)) for end in (min, max))
        if not (low <= nint(y) <= high if kind == "shap" else low < nint(y) < high):
            return False
        t = (nint(y) - low) / (high - low)
        first, second = (rows[nint(min(rows) + t * (max(rows) - min(rows)))] for rows in (a, b))
        left, right = (f * second[end] + (1 - f) * first[end] for end in (0, 1))
        return left <= abs(x) <= right if kind == "shap" else left < abs(x) < right

    return (within("shap", 1) or within("shap", 2)) and not within("hole", 1)


def source(files, tables=(), **keys):
    shutil.rmtree("set", ignore_errors=True)
    return deck(
        domain={"shape": "mask", "file": write_folder("set", files), **keys}, **dict(tables)
    )


def built(files, **keys):
    return Deck(source(files, **keys)).case(0)


@pytest.mark.parametrize("side", [1, 0.5])
def test_a_section_has_its_exact_area_in_the_files_coordinates(side):
    case = built(SECTION, pixel_size=side)
    widths = [sum(right - left for left, right in rows.values()) for rows in (OUTLINE, HOLE)]
    assert case.domain.volume == widths[0] - widths[1]
    points = np.random.default_rng(2).uniform(0, 40, (2000, 2))
    expected = [
        (row := round(y)) in OUTLINE
        and OUTLINE[row][0] <= x <= OUTLINE[row][1]
        and not (row in HOLE and HOLE[row][0] < x < HOLE[row][1])
        for x, y in points
    ]
    assert case.domain.inside(points).tolist() == expected
    assert (case.domain.walls, case.domain.warnings(0.1, True)) == (("outer", "inner"), [])


@pytest.mark.parametrize(("side", "spacing"), [(2, None), (1, 4), ([2, 3, 1.5], 6)])
def test_a_stack_is_tissue_where_the_rules_say(side, spacing):
    keys = {"section_spacing": spacing} if spacing else {}
    pixels = built(STACK, pixel_size=side, **keys).domain.pixels
    centres = (np.indices(pixels.tissue.shape).reshape(3, -1).T + 0.5) * pixels.pixel + pixels.low
    assert pixels.tissue.ravel().tolist() == [is_tissue(*at, spacing or 12) for at in centres]
    assert pixels.extent.tolist() != [[0, length] for length in pixels.tissue.shape]


def test_no_membrane_crosses_a_hole_on_the_midline():
    domain = built(STACK, pixel_size=2).domain
    assert not domain.inside([[x, 47, 19] for x in np.linspace(-1.9, 1.9, 9)]).any()
    assert domain.inside([[0, 39, 23], [-9, 47, 19], [9, 47, 19]]).all()


def test_a_zip_with_a_folder_and_litter_is_the_same_and_is_never_unpacked():
    files = {f"brain/{name.upper()}": content for name, content in STACK.items()}
    files |= {"__MACOSX/brain/._shaplist.dat": "\0", "../escaped.dat": "", "brain/notes.txt": ""}
    Path("set.zip").write_bytes(zipped(files))
    packed = Deck(deck(domain={"shape": "mask", "file": "set.zip"})).case(0)
    assert [path.name for path in Path().iterdir()] == ["set.zip"]
    assert not Path("../escaped.dat").exists()
    np.testing.assert_array_equal(packed.domain.pixels.tissue, built(STACK).domain.pixels.tissue)


def test_only_the_contours_make_a_folders_digest():
    assert built(STACK).files == built({**STACK, "notes.txt": "mine"}).files
    assert built(STACK).files != built({**STACK, "hole01_01.dat": STACK["hole01_02.dat"]}).files


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (text(HOLE).replace("\n22\t", "\n29\t"), "hole01_lr.dat, line 5, has y = 29 for 22"),
        (text(HOLE).strip() + "\n27 1 40", "hole01_lr.dat, line 10, is a row too many"),
    ],
)
def test_rows_are_read_in_order_with_a_warning(changed, message):
    case = built({**SECTION, "hole01_lr.dat": changed})
    assert message in advice.warnings(case)[0]
    np.testing.assert_array_equal(case.domain.pixels.tissue, built(SECTION).domain.pixels.tissue)


@pytest.mark.parametrize("separator", [" ", ",", ";", ", "])
def test_other_separators(separator):
    files = {name: content.replace("\t", separator) for name, content in SECTION.items()}
    assert built(files).domain.volume == built(SECTION).domain.volume


def test_tabs_and_blanks_may_be_mixed_anywhere():
    rows = contour(1, 300, 5, 30)
    mixed = text(rows).replace("\n290\t", "\n\t\t 290  ")
    volume = built({"outline_lr.dat": mixed}).domain.volume
    assert volume == sum(right - left for left, right in rows.values())


def edited(name, old, new):
    assert old in STACK[name]
    return {**STACK, name: STACK[name].replace(old, new, 1)}


def without(files, name):
    return {key: content for key, content in files.items() if key != name}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            without(STACK, "shap02_03.dat"),
            "lacks shap02_03.dat, which shaplist.dat lists in line 5",
        ),
        (without(STACK, "holelist.dat"), "lacks holelist.dat"),
        (without(STACK, "shaplist.dat"), "lacks shaplist.dat"),
        (without(SECTION, "outline_lr.dat"), "lacks outline_lr.dat"),
        ({**SECTION, "hole03_lr.dat": text(HOLE)}, "lacks hole02_lr.dat"),
        ({**SECTION, **STACK}, "keep one set"),
        ({"readme": ""}, "neither contours"),
        (
            edited("shap01_01.dat", "ymax= 52", "ymax= 60"),
            "shap01_01.dat, which is cut short.*line 15",
        ),
        (edited("shap01_01.dat", "ymax= 52", "ymax= 5"), "shap01_01.dat.* line 2 .*below"),
        (edited("shap01_01.dat", "ymin", "top"), "shap01_01.dat.*ymin= N.* line 1"),
        (edited("shap01_01.dat", "42\t0", "42\tO"), "shap01_01.dat.*'O' in line 5"),
        (edited("shap01_01.dat", "42\t0", "42\tnan"), "shap01_01.dat.*'nan' in line 5"),
        (edited("shap01_01.dat", "42\t0", "42"), "shap01_01.dat.*empty cell in line 5"),
        (edited("shap01_01.dat", "42\t0", "42\t50"), "shap01_01.dat.*xright in line 5"),
        (edited("shaplist.dat", "2 1 1", "2 1 2"), "shaplist.dat.*0 or 1, in line 4"),
        (edited("shaplist.dat", "2 1 1\r\n", ""), "shaplist.dat.*section 2 in line 4"),
        (
            edited("holelist.dat", "3 0\r\n", ""),
            "section 3 in shaplist.dat, line 5, and not in hole",
        ),
        (edited("shap01_01.dat", "42\t0\t", "42\t0\t99999"), "voxels.*raise pixel_size"),
    ],
)
def test_a_damaged_set_is_refused_with_the_file_and_line(files, message):
    with pytest.raises(DeckError, match=message):
        built(files, pixel_size=0.5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: zipped({"outline_lr.dat": bytes(17 * 10**6)}), "the limit is 16 MB"),
        (lambda: zipped(SECTION, zipfile.ZIP_BZIP2), "unusual compression"),
        (lambda: zipped(SECTION)[:-30], "cannot be read as a zip"),
        (lambda: b"PK\3\4" + b"PK\1\2" * 200_000, "over 50,000 files"),
    ],
)
def test_limits_of_a_zip(content, message):
    with pytest.raises(ReadError, match=message):
        read_image(content())


@given(
    st.data(), st.sampled_from(["shaplist.dat", "holelist.dat", "shap01_02.dat", "hole01_01.dat"])
)
@settings(max_examples=150)
def test_any_set_is_a_mask_or_a_clear_refusal(data, name):
    files = {**STACK, name: data.draw(damaged(STACK[name].encode()))}
    try:
        assert read_image(zipped(files), Reading(voxel=(50.0, 4.0, 12.0))).values.ndim == 3
    except ReadError as error:
        assert "cannot be read as" not in str(error)  # which stands for an unforeseen exception


@given(damaged(zipped(SECTION)))
@settings(max_examples=150)
def test_any_zip_is_the_same_mask_or_a_refusal(content):
    try:
        image = read_image(content)
    except ReadError:
        return
    assert image.values.ndim == 2


def test_starts_fill_the_part_of_a_box_that_is_tissue():
    case = Deck(source(SECTION, {"start": {"box": [[10, 99], [18.5, 23.5]]}})).case(0)
    points = case.start.points(case.domain, 1, 0, 20000)
    counts = np.histogram2d(*points.T, (np.arange(10, 34), np.arange(18.5, 24)))[0]
    wanted = case.domain.inside(np.indices(counts.shape).reshape(2, -1).T + np.array([10.5, 19]))
    assert counts.ravel()[wanted].sum() == len(points)
    assert_within_errors(counts.ravel()[wanted], mean := len(points) / wanted.sum(), mean**0.5)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"box": [[14, 16], [21, 24]]}, "outside the mask"),
        ({"box": [[90, 99], [21, 24]]}, "outside the mask"),
        ({"box": [10, 20]}, "each of the 2 axes"),
        ({"box": [[20, 10], [21, 24]]}, "a low and a high end"),
        ({"box": [[5, 9], [21, 24]], "position": [9, 21]}, "keep one"),
    ],
)
def test_a_wrong_box_is_refused(start, message):
    with pytest.raises(DeckError, match=f"start.box.*{message}"):
        Deck(source(SECTION, {"start": start})).case(0)


@pytest.mark.slow
def test_a_run_in_a_folder_goes_on_without_it(tmp_path):
    tables = {"start": {"box": [[6, 12], [17, 30]]}, "measure": {"grid": {}}}
    path = save(source(SECTION, tables), tmp_path / "deck.toml")
    simulate(path, tmp_path / "whole.h5")
    cli(path, "--set", "run.particles=20", cwd=tmp_path)
    shutil.rmtree("set")
    cli(path, cwd=tmp_path, ranks=2)
    assert_same_bits("whole.h5", "deck.h5")
