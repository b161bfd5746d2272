"""Tables of values by structure, as people save them."""

import math

import numpy as np
import pytest

from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.measured import is_table, read_measured

WITH_ERRORS = {
    "plain": "structure,value,error\nCTX,1.5,0.1\nTH,20,2\nMB,3,0.25\n",
    "no heading": "CTX 1.5 0.1\nTH 20 2\nMB 3 0.25\n",
    "German Excel": "Faserdichte 2024;;\n;;\nRegion;Dichte (µm/µm³);SEM\nCTX;1,5;0,1\nTH;20;2\nMB;3;0,25\n",
    "in one cell": "Area\tOD\nCTX\t1.5 ± 0.1\nTH\t20+/-2\nMB\t3±0.25\n",
    "pandas": ",acronym,n,mean,sd,sem\n0,CTX,4,1.5,9,0.1\n1,TH,4,20,9,2\n2,MB,5,3,9,0.25\n",
    "R": '"region" "od" "se"\n"1" "CTX" 1.5 0.1\n"2" "TH" 20 2\n"3" "MB" 3 0.25\n',
    "another order": "S.E.M.,Density,Name\n0.1,1.5,CTX\n2,20,TH\n0.25,3,MB\n",
    "a summary and a note": "name,value,sd\nCTX,1.5,0.1\nTH,20,2\nMB,3,0.25\nTotal,24.5,\nfour mice\n",
    "our own export": "label,name,volume,probability,probability_error,density,density_error,"
    "relative_density,relative_density_error\n"
    "1,CTX,5,.1,.1,1.5,0.1,7,7\n2,TH,5,.1,.1,20,2,7,7\n3,MB,5,.1,.1,3,0.25,7,7\n",
}
EXPECTED = [("CTX", "", 1.5, 0.1), ("TH", "", 20, 2), ("MB", "", 3, 0.25)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", WITH_ERRORS)
def test_each_form_gives_the_same_rows(form, encoding):
    content = WITH_ERRORS[form].replace("\n", "\r\n").encode(encoding)
    assert is_table(content)
    assert [row[1:] for row in read_measured(content)] == EXPECTED


def test_ids_hemispheres_and_missing_values():
    first, second, third = read_measured(b"id,side,density\n315,L,NA\n315,R,2\n549,L,\n")
    assert (first.structure, first.hemisphere, second[1:4]) == ("315", "L", ("315", "R", 2))
    assert all(map(math.isnan, (first.value, second.error, third.value)))


def test_the_supramammillary_nucleus_is_no_sum():
    assert [row.structure for row in read_measured(b"name,value\nTH,1\nSUM,2\nSum,3\n")] == [
        "TH",
        "SUM",
    ]


def test_columns_are_named_by_heading_or_number():
    content = b"region,male,female,spread\nCTX,9,1.5,0.1\nTH,9,20,2\nMB,9,3,0.25\n"
    assert [row[1:] for row in read_measured(content, ["1", "Female", "spread"])] == EXPECTED
    with pytest.raises(ReadError, match=r"region, male, female, spread.*--columns"):
        read_measured(content)
    with pytest.raises(ReadError, match="no column 'femal'"):
        read_measured(content, ["1", "femal"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value\nA,1\nB,1.2.3\nC,3\n", "line 3, column 2"),
        ('name,value\nA,1\nB,"1,234"\nC,3\n', "above a thousand"),
        ("name,value\nA,1\nMotor area, layer 1,2\nC,3\nD,4\n", "line 3 .* in quotes"),
        ("name,value,error\nA,1,-1\nB,2,1\nC,3,1\n", "line 2"),
        ("name,value\nA,inf\nB,2\nC,3\n", "line 2"),
        ("name,value\nA,1\n,2\nC,3\n", "no structure in line 3"),
        ("name,value,sem\nA,1,1\nB,2,1\nC,3,1\n" + "D,1,1\n" * 102_000, "limit of 100,000"),
        ("name,value\n", "no line"),
    ],
    ids=range(8),
)
def test_what_is_in_doubt_is_refused(text, message):
    with pytest.raises(ReadError, match=message):
        read_measured(text.encode())


def test_a_matrix_of_pixels_is_no_table():
    rows = np.random.default_rng(1).normal(size=(9, 20)) * 1e-5
    assert not is_table("\n".join(",".join(map(str, row)) for row in rows).encode())
