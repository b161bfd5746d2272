"""Seeded property tests of the reader that all text tables go through."""

import contextlib
import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from damage import JUMBLES, damaged
from readers.test_points import FIJI, starts
from rfbm_hpc import InputError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.tables import TextTable

EIGHTHS = st.integers(-(10**6), 10**6).map(lambda whole: whole / 8)
NAMES = st.text("abµ é;,|\"'\t-", max_size=6).map("cell{}".format)


@settings(max_examples=200)
@given(
    rows=st.lists(st.tuples(NAMES, EIGHTHS, EIGHTHS), min_size=2, max_size=6),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    title=st.sampled_from(["", "Cells of section A\n", "# by hand\n"]),
    order=st.permutations(range(3)),
    in_capitals=st.booleans(),
)
def test_any_way_to_save_points_gives_the_points(
    rows, separator, decimal, quoting, line_end, title, order, in_capitals
):
    heading = [name.upper() if in_capitals else name for name in ("name", "x", "y")]
    cells = [[name, *(f"{x:.4f}".replace(".", decimal) for x in point)] for name, *point in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=line_end)
    writer.writerows([row[column] for column in order] for row in (heading, *cells))
    assert starts(title + text.getvalue()) == [point for _, *point in rows]


@settings(max_examples=400)
@given(damaged(FIJI.encode()) | JUMBLES)
def test_any_bytes_are_rows_or_a_clear_refusal(content):
    with contextlib.suppress(ReadError, InputError):
        lines = [row.line for row in TextTable(content)]
        assert lines == sorted(set(lines))


@settings(max_examples=300)
@given(
    damaged(FIJI.encode()),
    st.none() | st.lists(st.integers(-1, 5) | st.sampled_from(["X", "y", "Label", ""]), max_size=3),
)
def test_a_damaged_table_of_points_is_read_or_refused(content, columns):
    keys = {} if columns is None else {"columns": columns}
    with contextlib.suppress(InputError):
        points = np.array(starts(content.decode("latin-1"), **keys))
        assert points.shape[1] == 2
        assert np.isfinite(points).all()
