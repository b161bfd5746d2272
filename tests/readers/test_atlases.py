"""Look-alikes of Allen's ontology and of BrainGlobe's two layouts."""

import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from scipy import ndimage

from damage import damaged
from rfbm_hpc.deck.case import DeckError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import read_image
from rfbm_hpc.readers.ontologies import read_ontology
from saved_images import tiff, write_folder, zipped
from support import deck, simulate

PATHS = {"root": [997], "grey": [997, 8], "DR": [997, 8, 614454277], "VS": [997, 73]}
STRUCTURES = [{"acronym": name, "id": p[-1], "structure_id_path": p} for name, p in PATHS.items()]
TERMINOLOGY = (
    "identifier,parent_identifier,annotation_value,name,abbreviation,color_hex_triplet,"
    "root_identifier_path\n"
) + "".join(
    f'{p[-1]},{"".join(map(str, p[-2:-1]))},{p[-1]},"a, b",{name},#FFFFFF,"{p}"\n'
    for name, p in PATHS.items()
)


def nested(name):
    path = PATHS[name]
    children = [nested(other) for other, below in PATHS.items() if below[:-1] == path]
    parent = path[-2] if path[1:] else None
    return {"id": path[-1], "acronym": name, "parent_structure_id": parent, "children": children}


ALLEN = json.dumps({"success": True, "id": 0, "msg": [nested("root")]}, indent=1)
QUERY = [
    {**one, "structure_id_path": "/" + "/".join(map(str, one["structure_id_path"])) + "/"}
    for one in STRUCTURES
]


@pytest.mark.parametrize(
    "text",
    [
        ALLEN,
        json.dumps(nested("root")),
        json.dumps({"msg": QUERY}),
        json.dumps(STRUCTURES),
        TERMINOLOGY,
    ],
    ids=["graph", "bare graph", "query", "structures", "terminology"],
)
def test_every_form_of_an_ontology_is_the_same_tree(text):
    ontology = read_ontology(text.encode("utf-8-sig"))
    for name, path in PATHS.items():
        assert ontology.family(name) == {p[-1] for p in PATHS.values() if path[-1] in p}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: ALLEN[:200], "faulty JSON in line"),
        (lambda: "[" * 10**6, "nested too deeply"),
        (lambda: "[" + " " * 33 * 10**6, "limit of 32 MB"),
        (lambda: '{"type": "Polygon"}', "no id and acronym in structure 1"),
        (lambda: ALLEN.replace('"id": 73', '"id": 8'), "id 8 in structures 2 and 4"),
        (lambda: ALLEN.replace('"id": 73', '"id": 7.5'), "'7.5' in structure 4"),
    ],
)
def test_a_faulty_ontology_is_refused(text, message):
    with pytest.raises(ReadError, match=message):
        read_ontology(text().encode())


@given(
    damaged(ALLEN.encode())
    | damaged(json.dumps(STRUCTURES).encode())
    | damaged(TERMINOLOGY.encode())
)
@settings(max_examples=200)
def test_any_file_is_an_ontology_or_a_clear_refusal(content):
    try:
        ontology = read_ontology(content)
    except ReadError:
        return
    assert all(number in ontology.family(number) for number in ontology.acronyms)


ANNOTATION = np.zeros((8, 6, 4), np.uint32)  # from front to back, top to bottom and right to left
ANNOTATION[1:7, 1:5, 1:3], ANNOTATION[5, 3, 1], ANNOTATION[2, :3, 2] = 8, 614454277, 73
METADATA = {"shape": [8, 6, 4], "resolution": [50.0, 25.0, 10.0], "orientation": "asr"}
FILES = {
    "annotation.tiff": tiff(ANNOTATION, photometric="rgb"),  # as tifffile guesses of so few columns
    "metadata.json": json.dumps(METADATA),
    "structures.json": json.dumps(STRUCTURES),
    "reference.tiff": "not needed",
}


def with_tiff():
    return write_folder("mouse_25um_v1.2", FILES)


def as_zip():
    Path("atlas.zip").write_bytes(zipped({f"mouse/{name}": data for name, data in FILES.items()}))
    return "atlas.zip"


def with_zarr(location="/annotation-sets/mouse/3_0", step=lambda scale: scale):
    levels = [
        {"path": path, "coordinateTransformations": [step({"type": "scale", "scale": scale})]}
        for path, scale in (("s0", [0.01] * 3), ("s1", [0.05, 0.025, 0.01]))
    ]
    store = "annotation-sets/mouse/3_0/annotations_compressed.ome.zarr"
    group = zarr.open_group(
        store, mode="w", attributes={"ome": {"multiscales": [{"datasets": levels}]}}
    )
    group.create_array("s1", shape=ANNOTATION.shape, dtype="u4", chunks=(4, 4, 4))[:] = ANNOTATION
    parts = {
        "annotation_set": {"location": location},
        "terminology": {"location": "/terminologies/mouse/3_0"},
    }
    write_folder("terminologies/mouse/3_0", {"terminology.csv": TERMINOLOGY})
    return write_folder("atlases/mouse_25um/3_0", {"manifest.json": json.dumps(METADATA | parts)})


def with_zarr_0_6():
    shift = {"type": "translation", "translation": [0.02] * 3}
    return with_zarr(step=lambda scale: {"type": "sequence", "transformations": [scale, shift]})


def built(file, **keys):
    domain = {"shape": "mask", "file": file, "unit": "um", **keys}
    return Deck(deck(domain=domain, noise={"sigma": 1}, start={"region": "DR"})).case(0)


@pytest.mark.parametrize("make", [with_tiff, as_zip, with_zarr, with_zarr_0_6])
def test_an_atlas_brings_its_ontology_resolution_and_orientation(make):
    case = built(make(), frame="file", exclude_labels="VS")
    assert case.domain.warnings(1, False) == []
    assert [case.domain.direction(axis) for axis in range(3)] == ["posterior", "inferior", "left"]
    points = np.random.default_rng(1).uniform(0, 1, (500, 3)) * [400, 150, 40]
    labels = ANNOTATION[
        tuple((points / METADATA["resolution"]).astype(int).T)
    ]  # as BrainGlobe does
    np.testing.assert_array_equal(case.domain.inside(points), (labels != 0) & (labels != 73))
    starts = case.start.points(case.domain, 1, 0, 20)
    assert (starts // METADATA["resolution"] == [5, 3, 1]).all()
    plain = built(make(), pixel_size="file").domain.pixels
    assert plain.pixel == (10, 25, 50)
    np.testing.assert_array_equal(plain.labels.T, ANNOTATION)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: write_folder(
                "a", {**FILES, "annotation.tiff": tiff(ANNOTATION[1:], photometric="rgb")}
            ),
            "7 × 6 × 4",
        ),
        (lambda: write_folder("a", {**FILES, "metadata.json": "{}"}), "needs a shape"),
        (lambda: write_folder("a", {"metadata.json": FILES["metadata.json"]}), "lacks annotation"),
        (
            lambda: write_folder("a", {"annotation.tiff": FILES["annotation.tiff"]}),
            "lacks metadata",
        ),
        (lambda: str(Path(with_zarr()).parent), "name one, such as .*3_0"),
        (lambda: with_zarr("/../elsewhere"), "no location"),
        (lambda: with_zarr("/gone"), "needs the folder"),
    ],
)
def test_an_incomplete_atlas_is_refused(make, message):
    with pytest.raises(DeckError, match=message):
        built(make())


@given(damaged(FILES["metadata.json"].encode()))
@settings(max_examples=150)
def test_any_metadata_make_an_atlas_or_a_clear_refusal(metadata):
    try:
        assert read_image(zipped({**FILES, "metadata.json": metadata})).frame.is_sound
    except ReadError as error:
        assert "cannot be read as" not in str(error)  # which stands for an unforeseen exception


def slit(**keys):
    """A ventricle that opens to the outside, and a nucleus."""
    rows = np.pad(np.full((30, 40), 8, np.uint8), 1)
    rows[:15, 12:15], rows[20:26, 25:31] = 73, 5
    np.save("slit.npy", rows)
    return rows.T, {"shape": "mask", "file": "slit.npy", "exclude_labels": 73, **keys}


@pytest.mark.slow
@pytest.mark.parametrize(("label", "low"), [(73, 0), (5, -2)])
def test_distances_from_labels(label, low):
    labels, domain = slit()
    edges = [*range(low, 0), 0, 0.25, 0.5, 1, 4.5, 9.5, 60]
    measures = {
        "wall_distance": {"labels": label, "edges": edges, "window": ["0%", "100%"]},
        "trajectories": {"particles": 64},
    }
    result = simulate(deck(64, 256, 1, domain, measure=measures))
    found, points = (
        result["wall_distance"],
        result["trajectories"].position.values[:, 1:].reshape(-1, 2),
    )
    (left, top), (right, bottom) = np.argwhere(labels == label)[[0, -1]] + [[0], [1]]

    def shares(at):
        gaps = np.maximum([left, top] - at, at - [right, bottom])
        distances = np.where((gaps < 0).all(axis=1), gaps.max(axis=1), np.hypot(*gaps.clip(0).T))
        return np.histogram(distances, edges)[0] / len(at)

    # Distances are exact within a pixel of the labels, and interpolated beyond.
    near = slice(-low, -low + 2)
    np.testing.assert_array_equal(found.probability[near], shares(points)[near])
    np.testing.assert_allclose(found.probability, shares(points), atol=0.003)
    fine = (
        np.argwhere(
            ndimage.zoom(
                (labels != 0) & (labels != 73), 16, order=0, grid_mode=True, mode="nearest"
            )
        )
        + 0.5
    ) / 16
    np.testing.assert_allclose(found.volume, shares(fine) * len(fine) / 256, rtol=0.03)
    assert ("place" in found.attrs["view"]) == (label == 73)  # only a wall has a power law


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": 9}, "has 9, which no pixel"),
        ({"labels": 5, "wall": "outer"}, "keep one"),
        ({"labels": [5, 8]}, "covers all"),
    ],
)
def test_wrong_labels_for_distances_are_refused(keys, message):
    with pytest.raises(DeckError, match=message):
        Deck(deck(domain=slit()[1], measure={"wall_distance": keys})).case(0)
