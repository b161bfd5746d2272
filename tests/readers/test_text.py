"""Text matrices and ontologies as spreadsheets, pandas and editors write them."""

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from damage import JUMBLES, damaged
from readers.small_masks import SWC, labelled
from rfbm_hpc.inputs import as_text
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.labels import find_tissue
from rfbm_hpc.readers.ontologies import read_ontology
from saved_images import saved

MATRIX = np.array([[0, 0, 0, 1, 0], [0, 1, 1, 1, 0], [0, 1, 0, 0, 0], [1, 1, 0, 0, 0]])
FRAME = pandas.DataFrame(MATRIX)
PLAIN = FRAME.to_csv(header=False, index=False)


@given(
    arrays(
        int, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.sampled_from([0, 1, 255])
    ),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|", " ; "]),
    st.sampled_from(["{}", "{:.1f}", "{:.3e}", '"{}"', "{:4}"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "# drawn in µm\n", "Section\n"]),
    st.booleans(),
)
@settings(max_examples=300)
def test_any_usual_spelling_gives_the_matrix(
    matrix, separator, form, end, encoding, title, trailing
):
    lines = [separator.join(map(form.format, row)) + separator * trailing for row in matrix]
    content = (title + end.join(lines)).encode(encoding)
    np.testing.assert_array_equal(read_image(content).values.T, matrix)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.to_csv(header=False),
        FRAME.add_prefix("X").to_csv(sep="\t"),
        FRAME.astype(bool).to_csv(header=False, index=False),
        FRAME.astype(float).to_csv(header=False, index=False, sep=";", decimal=","),
        FRAME.astype(float).to_csv(header=False, index=False, sep=" ", decimal=","),
        FRAME.astype(float).to_csv(header=False, index=False, decimal=","),
        "sep=,\n" + PLAIN + ",,,,\n",
        PLAIN.replace(",", ""),
    ],
)
def test_what_programs_write(text):
    np.testing.assert_array_equal(read_image(text.encode()).values.T, MATRIX)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        (PLAIN + "0,1\n", "2 values in line 5"),
        ("5 4\n" + PLAIN.replace(",", " "), "line 1"),
        (PLAIN.replace("1", "l", 1), "'l' in line 1, column 4"),
        (PLAIN.replace("1,1", ",1", 1), "empty cell in line 2, column 2"),
        ("0;1,5\n0;1.200\n", "'1.200' in line 2"),
        ("0;1,234\n0;1\n", "'1,234' in line 1"),
        ("#DIV/0!" + PLAIN[1:], "'#DIV/0!' in line 1"),
        (PLAIN.replace(",0\n", ",#N/A\n"), "'#N/A' in line 1"),
        ("0,1,1,0\n", "only one row"),
    ],
)
def test_a_slip_is_refused_with_its_place(text, message):
    with pytest.raises(ReadError, match=message):
        read_image(text.encode())


@given(
    st.text("0123456789,;.-\t \nxyµ−é²", min_size=1).map("x,y\n{}".format),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
@settings(max_examples=200)
def test_a_table_in_unicode_is_never_taken_for_another_encoding(text, encoding):
    assert as_text(text.encode(encoding)) == text


POINTS = np.random.default_rng(1).normal(size=(20, 5)).cumsum(axis=0)
CONTOUR = "ymin= 16\r\nymax= 18\r\n16\t142\t248\r\n17\t140\t250\r\n18\t138\t252\r\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SWC, "an SWC file"),
        (SWC.replace(" ", ","), "an SWC file"),
        (CONTOUR, "set of contours"),
        (CONTOUR.split("\n", 2)[2] + "19\t137\t254", "table of 4 sets of 3"),
        ("x,y\n0,0\n9,0\n9,9\n0,9\n", "table of x, y"),
        ("id,area,mean\n5,2,7\n3,4,1\n", "table of id, area, mean"),
        ("0,0\n40,0\n40,15\n15,15\n15,40\n0,40\n", "table of 6 sets of 2"),
        (saved(np.savetxt, POINTS).decode(), "table of 20 sets of 5"),
        (saved(np.savetxt, POINTS.T).decode(), "table of 20 sets of 5"),
        ('{"type": "Polygon",\n"coordinates": [[\n[0, 0]]]}', "JSON"),
    ],
)
def test_text_that_is_no_picture_is_refused_for_what_it_is(text, message):
    with pytest.raises(ReadError, match=message):
        read_image(text.encode())


def test_a_narrow_matrix_of_labels_is_a_picture():
    rows = np.kron(labelled(10, 300, 997)[:, 5:8], np.ones((3, 1), int))
    np.testing.assert_array_equal(read_image(saved(np.savetxt, rows)).values.T, rows)


def test_pixels_that_count_up_are_no_heading():
    for rows in (np.tile(np.arange(1, 6), (6, 1)), np.tile(np.arange(6), (5, 1)).T):
        content = saved(np.savetxt, rows, fmt="%d", delimiter=",")
        np.testing.assert_array_equal(read_image(content).values.T, rows)


def test_a_first_row_that_may_be_either_is_refused():
    rows = np.array([[0, 1, 2, 3], [0, 0, 2, 3], [1, 1, 2, 2], [1, 1, 0, 0]])
    content = saved(np.savetxt, rows, fmt="%d", delimiter=",")
    with pytest.raises(ReadError, match=r"first row that counts up.*delete it.*\.npy"):
        read_image(content)
    np.testing.assert_array_equal(read_image(content.partition(b"\n")[2]).values.T, rows[1:])
    np.testing.assert_array_equal(read_image(saved(np.save, rows)).values.T, rows)


@given(damaged(PLAIN.encode()) | JUMBLES)
@settings(max_examples=600)
def test_any_text_is_a_mask_or_a_clear_refusal(content):
    try:
        image = read_image(content)
    except ReadError as error:
        assert "as a text matrix (" not in str(error)  # which stands for an unforeseen exception
    else:
        assert find_tissue(image, False, None, []).shape == image.values.shape


TREE = "id,parent,acronym\n997,,root\n8,997,grey\n599,8,CM\n967,997,cm\n12,599,CMa\n"


@pytest.mark.parametrize(
    "content",
    [
        TREE.encode(),
        TREE.replace(",", ";").replace("\n", "\r\n").encode("utf-16"),
        ("Atlas, 2017\n\n" + TREE.replace(",", "\t")).encode("utf-8-sig"),
        TREE.partition("\n")[2].encode(),
        TREE.replace("8,997", "8,root").replace(",,", ",-1,").encode(),
        b',name,acronym,ID,parent_structure_id\n0,root,root,997,\n1,"grey, all",grey,8,997.0\n'
        b"2,a,CM,599,8.0\n3,b,cm,967,997.0\n4,c,CMa,12,599.0\n",
    ],
)
def test_a_label_includes_its_descendants(content):
    ontology = read_ontology(content)
    assert ontology.family("Grey") == ontology.family(8) == {8, 599, 12}
    assert ontology.family("cm") == {967}
    assert len(ontology.family("root")) == 5


@pytest.mark.parametrize(
    ("text", "label", "message"),
    [
        (TREE, "Cm", "any of the ids"),
        (TREE, "gray", 'did you mean "grey"'),
        (TREE + "8,12,again\n", 8, "lines 3 and 7"),
        (TREE + "1.000,8,big\n", 8, "line 7"),
        (TREE + "#REF!,8,lost\n", 8, "line 7"),
        (TREE + "3,nobody,lost\n", 8, "parent 'nobody'"),
        ("a,b,c\n1,2,3\n", 1, "id, parent and acronym"),
    ],
)
def test_a_faulty_ontology_is_refused(text, label, message):
    with pytest.raises(ReadError, match=message):
        read_ontology(text.encode()).family(label)


@given(damaged(TREE.encode()) | JUMBLES)
@settings(max_examples=300)
def test_any_text_is_an_ontology_or_a_clear_refusal(content):
    try:
        ontology = read_ontology(content)
    except ReadError:
        return
    assert all(number in ontology.family(number) for number in ontology.acronyms)
