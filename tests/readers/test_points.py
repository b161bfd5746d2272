"""Start points are read by what their table declares, and each refusal's advice leads to them."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pandas
import pytest

from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from support import deck

PLANE = {"shape": "free", "dimensions": 2}
CELLS = [[100, 200], [120, 210], [140, 190]]
ROWS = "100,200\n120,210\n140,190\n"


def built(text, domain=PLANE, **keys):
    Path("points.csv").write_text(text)
    start = {"positions": "points.csv", **keys}
    return Deck(deck(domain=domain, noise={"sigma": 1}, start=start)).case(0)


def starts(*arguments, **keys):
    return built(*arguments, **keys).start._listed.tolist()


FIJI = " ,Label,X,Y\n1,a.tif,100,200\n2,a.tif,120,210\n3,a.tif,140,190\n"


@pytest.mark.parametrize(
    "text",
    [
        FIJI + "4,Mean,120,200\n5,SD,20,10\n6,Min,100,190\n7,Max,140,210\n",
        'name,x,y\na,100,200\n"c;d",120,210\ne,140,190\n',
        'name,x,y\n"a;1;2",100,200\n"two\nlines",120,210\n#3,140,190\n',
        "Name\tX\tY\nLayer 1\t100\t200\nLayer 2, 3\t120\t210\nCell #1\t140\t190\n",
        '"x" "y"\n"1" 100 200\n"2" 120 210\n"3" 140 190\n',
        "X (µm) Y (µm) Area\n100 200 1\n120 210 2\n140 190 3\n",
        "# y x\n200 100\n210 120\n190 140\n",
        "index,axis-0,axis-1\n0,200,100\n1,210,120\n2,190,140\n",
        "x,y,z\n100,200,7\n120,210,7\n140,190,7\n",
        "x,y\n100,200\nx,y\n120,210\n140,190\n",
        "Section 12, 2024\n,,\n,X,Y\n,100,200\n,120,210\n,140,190\n",
    ],
    ids=[
        "summary",
        "quoted",
        "odd names",
        "tabs",
        "R",
        "blanks",
        "savetxt",
        "napari",
        "flat",
        "joined",
        "title",
    ],
)
def test_what_programs_write(text):
    assert starts(text) == CELLS


WIDER = "100\t200\t45\n120\t210\t20\n140\t190\t8\n"
NUMBERED = pandas.DataFrame(CELLS).to_csv


@pytest.mark.parametrize(
    ("text", "message", "mended", "columns"),
    [
        (WIDER, "3 columns; name those of x and y in `columns`", None, [0, 1]),
        ("x\ty\n" + WIDER, "3 columns in line 2.*each column one name", "x\ty\tv\n" + WIDER, None),
        ("x y\n" + WIDER, "3 columns in line 2.*each column one name", "x y v\n" + WIDER, None),
        (
            "x,y\n100,0,200,0\n",
            "Decimal commas need semicolons",
            "x;y\n100,0;200,0\n120;210\n140;190",
            None,
        ),
        (FIJI + "4,Total,360,600\n", "'total' in line 5.*delete that line", FIJI, None),
        (
            NUMBERED(index=False),
            "0,1 in line 1.*x,y above it, or in its place",
            "x,y\n" + ROWS,
            None,
        ),
        (NUMBERED(), r"columns \(no name\), 0, 1; name those", None, ["0", "1"]),
        ("east,north\n" + ROWS, "columns east, north; name those", None, ["East", "north"]),
        ("x,x_um,y_um\n1,100,200\n2,120,210\n3,140,190\n", "name those", None, ["x_um", "y_um"]),
        (
            "x,y,z\n" + WIDER.replace("\t", ","),
            "column z.*only 2 axes.*`columns`",
            None,
            ["x", "y"],
        ),
        ("x (a.u.),y (a.u.)\n" + ROWS, r"unit 'a\.u\.'.*`columns`", None, [0, 1]),
        ('x,y,note\n100,200,"a\n120,210,b\n', "quote in line 2", "x,y\n" + ROWS, None),
        ("#90,90\n" + ROWS, 'line 1.*comment with "# "', "# 90,90\n" + ROWS, None),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_the_advice_of_a_refusal_leads_to_the_points(text, message, mended, columns):
    with pytest.raises(DeckError, match=message):
        starts(text)
    assert starts(mended or text, **({"columns": columns} if columns else {})) == CELLS


def test_an_empty_table_of_pandas_under_a_comment_is_refused():
    with pytest.raises(DeckError, match="0 points"):
        starts("# cells\n,0,1\n")


def test_the_number_that_pandas_puts_above_one_column_is_no_start():
    line = {"shape": "free"}
    with pytest.raises(DeckError, match=r"0 in line 1.*such as x above it, or in its place"):
        starts("0\n5\n7\n", line)
    assert (starts("x\n0\n5\n7\n", line), starts("x\n5\n7\n", line)) == (
        [[0], [5], [7]],
        [[5], [7]],
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["x"], "2 entries"),
        (["x", "w"], "no columns 'w'; .* 'x', 'y', or 0 to 1"),
        ([0, 2], "0 to 1"),
    ],
)
def test_wrong_columns_are_refused(columns, message):
    with pytest.raises(DeckError, match=message):
        starts("x,y\n" + ROWS, columns=columns)


def slide(shape, **keys):
    """2000 × 1500 pixels."""
    Path("slide.csv").write_text("0,0\n2000,0\n2000,1500\n0,1500\n")
    np.save("slide.npy", np.ones((1500, 2000), bool))
    return {"shape": shape, "file": "slide.npy" if shape == "mask" else "slide.csv", **keys}


@pytest.mark.parametrize("shape", ["polygon", "mask"])
@pytest.mark.parametrize(
    "text",
    [
        "Class\tCentroid X px\tCentroid Y px\nRaphe\t500\t400\n",
        "X (mm),Y (mm)\n1,0.8\n",
        "x_mm,y_nm\n1,800000\n",
        "x,y\nmm,mm\n1,0.8\n",
        "# units: mm\n1,0.8\n",
        "Position X,Position Y,Unit\n1,0.8,mm\n",
        "row,col\n400,500\n",
        "index,axis-0,axis-1\n0,399.5,499.5\n",  # the first pixel's centre is napari's 0
        "x,y\n1000,800\n",
    ],
)
def test_units_are_converted_to_the_decks(shape, text):
    np.testing.assert_allclose(starts(text, slide(shape, pixel_size=2, unit="um")), [[1000, 800]])


@pytest.mark.parametrize("shape", ["polygon", "mask"])
def test_lengths_need_to_know_the_size_of_a_pixel(shape):
    with pytest.raises(
        DeckError, match=r"is in um.*in pixels; give .* `unit`, and the `pixel_size`"
    ):
        starts("x µm,y µm\n1000,800\n", slide(shape))
    assert starts("x µm,y µm\n1000,800\n", slide(shape, pixel_size=0.002, unit="mm")) == [[1, 0.8]]


def test_pixels_in_an_outline_of_lengths_need_their_size():
    Path("um.csv").write_text("x µm,y µm\n0,0\n4000,0\n0,3000\n")
    domain = {"shape": "polygon", "file": "um.csv", "unit": "um"}
    with pytest.raises(DeckError, match=r"their size in um as domain\.pixel_size"):
        starts("x px,y px\n500,400\n", domain)
    assert starts("x px,y px\n500,400\n", {**domain, "pixel_size": 2}) == [[1000, 800]]


AFFINE = np.array([[-5.0, 0, 0, 97.5], [0, 5, 0, -97.5], [0, 0, 5, -97.5], [0, 0, 0, 1]])
FCSV = (
    "# Markups fiducial file version = 5.2\n# CoordinateSystem = {}\n# columns = id,x,y,z,label\n"
    "1,10,25,-5,one,2,0\n2,-12,30,-8,two,2,0\n"
)
IN_LPS, IN_RAS = [[10, 25, -5], [-12, 30, -8]], [[-10, -25, -5], [12, -30, -8]]


def brain(**keys):
    nibabel.save(nibabel.Nifti1Image(np.ones((40,) * 3, "u1"), AFFINE), "brain.nii")
    return {"shape": "mask", "file": "brain.nii", "frame": "file", "unit": "mm", **keys}


def test_slicers_points_are_turned_into_the_masks_world():
    assert starts(FCSV.format("LPS"), brain()) == starts(FCSV.format("1"), brain()) == IN_RAS
    assert starts(FCSV.format("RAS"), brain()) == starts(FCSV.format("0"), brain()) == IN_LPS
    assert starts("label,l,p,s\na,10,25,-5\nb,-12,30,-8\n", brain()) == IN_RAS
    assert starts(FCSV.format("LPS"), brain(unit="um"))[0] == [-1e4, -2.5e4, -5e3]
    with pytest.raises(DeckError, match="system 'IJK'; save it in RAS or LPS"):
        starts(FCSV.format("IJK"), brain())


def test_slicers_points_go_by_the_header_that_slicer_saw():
    header = {"space": "LPS", "space directions": 5 * np.eye(3), "space origin": [-97.5] * 3}
    nrrd.write("brain.nrrd", np.ones((40,) * 3, "u1"), header)
    domain = brain(file="brain.nrrd", unit="um", orientation="PIR")
    assert starts(FCSV.format("LPS"), domain) == IN_LPS


def test_slicers_points_need_the_files_frame_and_in_a_section_its_columns():
    plain = {"shape": "mask", "file": brain()["file"]}
    with pytest.raises(DeckError, match='set frame = "file"'):
        starts(FCSV.format("LPS"), plain)
    section = brain(slice={"axis": "y", "position": -25})
    for keys in ({}, {"columns": ["x", "y"]}):
        with pytest.raises(DeckError, match="with `columns`"):
            starts(FCSV.format("LPS"), section, **keys)
    assert starts(FCSV.format("LPS"), section, columns=["x", "z"]) == [[-10, -5], [12, -8]]


def test_voxels_are_placed_as_their_file_places_them():
    found = starts("index,axis-0,axis-1,axis-2\n0,3,2,1\n", brain())
    assert found == [nibabel.affines.apply_affine(AFFINE, [1, 2, 3]).tolist()]
