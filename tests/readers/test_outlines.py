"""Polygons from the files of QuPath, Fiji and spreadsheets."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from damage import damaged
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored
from saved_images import zipped
from support import assert_same_bits, deck, simulate

OUTER = [[0, 0], [40, 0], [40, 15], [15, 15], [15, 40], [0, 40]]
HOLE = [[4, 4], [10, 4], [10, 9], [4, 9]]
APART = [[50, 0], [70, 0], [70, 30], [50, 30]]
WHOLE = shapely.Polygon(OUTER, [HOLE])


def feature(*rings, kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": [[*ring, ring[0]] for ring in rings]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def geojson(*features):
    return json.dumps({"type": "FeatureCollection", "features": features}).encode()


def roi(ring=None, **fields):
    one = ImagejRoi() if ring is None else ImagejRoi.frompoints(ring)
    for key, value in {"roitype": ROI_TYPE.POLYGON, **fields}.items():
        setattr(one, key, value)
    return one.tobytes()


def composite(*pieces):
    path = np.array(np.concatenate(pieces), np.float32)
    return roi(
        roitype=ROI_TYPE.RECT, multi_coordinates=path, shape_roi_size=len(path), right=40, bottom=40
    )


def segments(ring):
    return [*(n for place, point in enumerate(ring) for n in (min(place, 1), *point)), 4]


def source(content, **keys):
    Path("outline").write_bytes(content)
    return deck(domain={"shape": "polygon", "file": "outline", **keys})


def read(content, **keys):
    """The polygon, and what was said of it."""
    domain = Deck(source(content, **keys)).case(0).domain
    return shapely.Polygon(domain.rings[0], domain.rings[1:]), " ".join(domain.warnings(1, False))


FORMS = {
    "collection": geojson(feature(OUTER, HOLE), feature([[1, 1], [2, 2]], kind="MultiLineString")),
    "list": json.dumps([feature(OUTER[::-1], HOLE)]).encode("utf-16"),
    "geometry": shapely.to_geojson(shapely.MultiPolygon([WHOLE])).encode(),
    "gzip": gzip.compress(geojson(feature(OUTER, HOLE))),
    "zipped GeoJSON": zipped({"slide.geojson": geojson(feature(OUTER, HOLE))}),
    "table": "\n".join(
        ["x,y,outline", *(f"{x},{y},{n}" for n, ring in enumerate([OUTER, HOLE]) for x, y in ring)]
    ).encode(),
    "composite": composite(segments(HOLE), segments(OUTER)),
    "zip": zipped(
        {"a.roi": roi(OUTER), "b.roi": roi(HOLE), "c.roi": roi(HOLE, roitype=ROI_TYPE.POLYLINE)}
    ),
}
TABLE = "".join(f"{x},{y}\n" for x, y in OUTER)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_has_the_outline_and_its_hole(name):
    assert read(FORMS[name])[0].equals(WHOLE)


@pytest.mark.parametrize(
    "content",
    [
        roi(OUTER),
        roi(np.array(OUTER, np.float32), roitype=ROI_TYPE.FREEHAND),
        TABLE.encode(),
        ("x,y\n" + TABLE + "0,0\n").encode("utf-8-sig"),
        ("Outline (µ)\nX (px);Y (px)\r\n" + TABLE.replace(",", ",0;")).encode("cp1252"),
        (
            " \tY\tX\tArea\n" + "".join(f"{n}\t{y}\t{x}\t0\n" for n, (x, y) in enumerate(OUTER))
        ).encode(),
    ],
)
def test_a_single_outline(content):
    assert read(content)[0].equals(shapely.Polygon(OUTER))
    assert read(content, pixel_size=[2, 0.5], unit="um")[0].bounds == (0, 0, 80, 20)


BOX = {"left": 10, "top": 20, "right": 50, "bottom": 40}
CIRCLE = 100 * np.column_stack([f(np.arange(12) * np.pi / 6) for f in (np.cos, np.sin)])


@pytest.mark.parametrize(
    ("content", "area"),
    [
        (roi(roitype=ROI_TYPE.RECT, **BOX), 800),
        (roi(roitype=ROI_TYPE.OVAL, **BOX), 200 * np.pi),
        (roi(roitype=ROI_TYPE.RECT, rounded_rect_arc_size=10, **BOX), 700 + 25 * np.pi),
        (
            roi(CIRCLE + 200, options=ROI_OPTIONS.SPLINE_FIT | ROI_OPTIONS.SUB_PIXEL_RESOLUTION),
            1e4 * np.pi,
        ),
        (composite([0, 0, 0], [2, 15, 60, 30, 0], [4]), 600),  # a parabola, 30 wide and high
    ],
    ids=["rectangle", "oval", "rounded", "spline", "curve"],
)
def test_fijis_curved_selections(content, area):
    assert read(content)[0].area == pytest.approx(area, rel=0.005)


NAMED = geojson(
    feature(OUTER, classification={"name": "Tissue"}),
    feature(HOLE, name="V3", classification={"names": ["Gap", "Ventricle"]}),
    feature(APART, name="bulb"),
)


def test_names_and_pieces_choose_among_outlines():
    for gap in ("V3", "Ventricle"):
        assert read(NAMED, labels="Tissue", exclude_labels=gap)[0].equals(WHOLE)
    assert read(NAMED, piece=1)[0].equals(shapely.Polygon(APART))
    polygon, said = read(NAMED, piece=0)
    assert polygon.equals(shapely.Polygon(OUTER))
    assert "no holes unless" in said
    polygon, said = read(geojson(feature(OUTER), feature((np.divide(APART, 10) + 50).tolist())))
    assert polygon.equals(shapely.Polygon(OUTER))
    assert "the largest is taken, with 99.4%" in said


def test_lines_that_touch_or_cross_are_mended_and_reported():
    polygon, said = read(geojson(feature(OUTER, [[15, 15], [10, 15], [10, 10], [15, 10]])))
    assert (polygon.area, polygon.boundary.is_simple) == (pytest.approx(950, rel=1e-5), True)
    assert "touch at a point" in said
    polygon, said = read(roi([[0, 0], [41, 0], [41, -1], [40, -1], [40, 30], [0, 30]]))
    assert polygon.area == 1200
    assert "meets itself at (40, 0)" in said


def rectangle(left, right, low=0, high=100, **more):
    ring = [[left, low], [right, low], [right, high], [left, high], [left, low]]
    return {"type": "Polygon", "coordinates": [ring], **more}


def corners(*ends):
    return rectangle(*ends)["coordinates"][0][:4]


def as_json(*geometries):
    return json.dumps({"type": "GeometryCollection", "geometries": geometries}).encode()


SECTIONS = [(0, 100, 0, 100), (20, 80, 20, 80), (60, 160, 0, 50)]  # the second is within the first
ON_PLANES = {
    "QuPath": as_json(
        rectangle(*SECTIONS[0]), *(rectangle(*SECTIONS[z], plane={"z": z, "t": 0}) for z in (1, 2))
    ),
    "Fiji stack": zipped(
        {f"{z}.roi": roi(corners(*s), position=z + 1) for z, s in enumerate(SECTIONS)}
    ),
    "Fiji hyperstack": zipped(
        {f"{z}.roi": roi(corners(*s), z_position=z + 1) for z, s in enumerate(SECTIONS)}
    ),
    "third coordinate": as_json(
        *(
            {"type": "Polygon", "coordinates": [[[x, y, z - 0.5] for x, y in corners(*ends)]]}
            for z, ends in enumerate(SECTIONS)
        )
    ),
    "table": "\n".join(
        ["x,y,z", *(f"{x},{y},{z}" for z, ends in enumerate(SECTIONS) for x, y in corners(*ends))]
    ).encode(),
}


@pytest.mark.parametrize("name", ON_PLANES)
def test_the_deck_picks_one_of_several_planes(name):
    for keys in ({}, {"plane": 3}):
        with pytest.raises(DeckError, match=r"planes 0.*, 1.*, 2.*; choose one with `plane`"):
            read(ON_PLANES[name], **keys)
    for plane, ends in enumerate(SECTIONS):
        assert read(ON_PLANES[name], plane=plane)[0].equals(shapely.Polygon(corners(*ends)))


def test_an_outline_on_another_plane_cuts_nothing_out():
    content = as_json(
        rectangle(*SECTIONS[0], name="a"), rectangle(*SECTIONS[1], name="b", plane={"z": 1})
    )
    assert read(content, exclude_labels="b")[0].area == 100**2


@pytest.mark.parametrize(
    ("heading", "keys"), [("roi,x,y", {}), ("Struktur,x,y", {}), ("", {"columns": [1, 2]})]
)
def test_a_column_tells_outlines_apart(heading, keys):
    rings = {"left": np.roll(corners(0, 100), 2, axis=0), "right": corners(300, 400)}
    rows = [f"{name},{x},{y}" for name, ring in rings.items() for x, y in ring]
    content = "\n".join([heading, *rows]).encode()
    with pytest.raises(
        DeckError, match=r"2 separate pieces, of area 10000, 10000.*`piece`.*`labels`"
    ):
        read(content, **keys)
    assert read(content, piece=0, **keys)[0].bounds == (0, 0, 100, 100)
    assert read(content, labels="right", **keys)[0].bounds == (300, 0, 400, 100)


def test_a_tilted_outline_is_projected_only_on_request():
    content = ("x,y,z\n" + "".join(f"{x},{y},{n}\n" for n, (x, y) in enumerate(OUTER))).encode()
    with pytest.raises(DeckError, match=r"column z that changes.*`columns`"):
        read(content)
    assert read(content, columns=["X", "Y"])[0].equals(shapely.Polygon(OUTER))


def test_a_tables_unit_is_converted_and_no_pixel_size_scales_it():
    content = f"X (mm),Y (mm)\n{TABLE}".encode()
    assert read(content)[0].bounds == (0, 0, 40, 40)
    with pytest.raises(DeckError, match=r"domain\.unit: is missing, and outline is in mm"):
        read(content, pixel_size=2)
    for keys in ({}, {"pixel_size": 2}):
        assert read(content, unit="um", **keys)[0].bounds == (0, 0, 40000, 40000)


@pytest.mark.parametrize(
    ("width", "sigma", "closed"),
    [(1e-7, 1, True), (0.01, 1, True), (0.01, 0.05, False), (0.1, 10, False)],
)
def test_a_crack_is_closed_if_it_is_far_thinner_than_a_step_and_a_pixel(width, sigma, closed):
    upper = [
        [0, 40],
        [10, 40],
        [10, 40 + width],
        [90, 40 + width],
        [90, 40],
        [100, 40],
        [100, 100],
        [0, 100],
    ]
    content = as_json(rectangle(0, 100, 0, 40), {"type": "Polygon", "coordinates": [upper]})
    domain = Deck({**source(content), "noise": {"alpha": 1, "sigma": sigma}}).case(0).domain
    assert domain.walls == (("outer",) if closed else ("outer", "inner"))
    assert domain.volume == pytest.approx(1e4 - (not closed) * 80 * width, rel=1e-12)


def test_a_crack_all_the_way_across_parts_nothing():
    polygon, said = read(as_json(rectangle(0, 100, 0, 40), rectangle(0, 100, 40 + 1e-7, 100)))
    assert (polygon.area, len(polygon.exterior.coords)) == (pytest.approx(1e4, rel=1e-12), 5)
    assert "cracks" in said


def test_geometries_and_derived_classes_have_names():
    layers = as_json(rectangle(0, 300, name="upper"), rectangle(0, 300, 100, 300, name="lower"))
    assert read(layers, labels="upper")[0].area == 30000
    sides = geojson(
        feature(OUTER, classification={"names": ["Left", "PAG"]}),
        feature(APART, classification={"names": ["Right", "PAG"]}),
    )
    assert read(sides, labels="Left: PAG")[0].equals(shapely.Polygon(OUTER))


TANGLE = "".join(f"{x},{y}\n" for x, y in np.random.default_rng(1).random((2000, 2))).encode()


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (NAMED, {}, "2 separate pieces, of area 975, 600"),
        (NAMED, {"piece": 2}, "2 separate pieces"),
        (NAMED, {"labels": "tisue"}, "no outline called 'tisue'; its names are 'Tissue', 'V3'"),
        (NAMED, {"vertices": OUTER}, "keep one"),
        (NAMED, {"holes": [HOLE]}, "needs vertices"),
        (roi(OUTER, roitype=ROI_TYPE.POLYLINE), {}, "no area, only: polyline"),
        (roi(OUTER)[:70], {}, "cannot be read"),
        (b"0,0\n1,1\n2,2\n", {}, "encloses no area"),
        (b"0,0\n1,l\n2,0\n", {}, "'l' in line 2"),
        (b"0,0,0\n1,1,0\n2,0,0\n", {}, "name those of x and y"),
        (b'{"msg": []}', {}, "not GeoJSON"),
        (b"[" * 10**5, {}, "nested too deeply"),
        (b"\x89PNG\0\0\0\0", {}, 'shape = "mask"'),
        (NAMED, {"columns": [0, 1]}, "no table; remove `columns`"),
        (gzip.compress(bytes(33 * 10**6), 1), {}, "limit of 32 MB"),
        (as_json(rectangle(0, 9), rectangle(5, 20, plane={"t": 1})), {}, "several times"),
        (NAMED.replace(b"Polygon", b"polygon", 1), {}, "type 'polygon'"),
        (b"roi,x,y\na,0,0\nA,9,0\na,9,9\na.,0,9\n", {}, "three vertices, 'a.' in line 5"),
        (TANGLE, {}, "cross over 20,000 times"),
        (zipped({"a.roi": bytes(17 * 10**6)}), {}, "the limit is 16 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_single_area_is_refused(content, keys, message):
    with pytest.raises(DeckError, match=message):
        read(content, **keys)


@given(
    damaged(FORMS["collection"])
    | damaged(FORMS["composite"])
    | damaged(roi(OUTER))
    | damaged(TABLE.encode())
)
@settings(max_examples=200)
def test_any_file_is_a_sound_polygon_or_a_refusal(content):
    try:
        polygon = read(content)[0]
    except DeckError as error:
        assert content.startswith(b"Iout") or "cannot be read as" not in str(error)
    else:
        assert polygon.is_valid
        assert polygon.boundary.is_simple


@pytest.mark.slow
def test_it_is_walked_as_its_vertices_are_and_kept_in_the_result():
    from_file = source(FORMS["zip"])
    outer, hole = (ring.tolist() for ring in Deck(from_file).case(0).domain.rings)
    simulate(from_file, Path("file.h5"))
    simulate(deck(domain={"shape": "polygon", "vertices": outer, "holes": hole}), Path("typed.h5"))
    assert_same_bits("file.h5", "typed.h5")
    Path("outline").unlink()
    with Stored("file.h5") as stored:
        for case in (stored.case, measurements(stored)["grid"].case):
            assert [ring.tolist() for ring in case.domain.rings] == [outer, hole]
