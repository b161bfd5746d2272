"""A BrainGlobe atlas: a folder with a TIFF up to version 2 of its API, and OME-Zarr from 3 on."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rfbm_hpc.readers.files import MOST_FILES, MOST_JSON_BYTES, Archive, ReadError, parsed_json
from rfbm_hpc.readers.frames import OPPOSITE, Frame, is_orientation
from rfbm_hpc.readers.images import Image, Reading, check_size, size_text, spatial
from rfbm_hpc.readers.pictures import read_tiff

METADATA, MANIFEST = "metadata.json", "manifest.json"
_TIFF, _STRUCTURES = "annotation.tiff", "structures.json"
_ZARR, _TERMINOLOGY = "annotations_compressed.ome.zarr", "terminology.csv"


def atlas_files(folder: Path) -> dict[str, Path]:
    """Return the files that a mask needs, by the names under which `read_atlas` looks for them."""
    if not (folder / MANIFEST).is_file():
        return {n: folder / n for n in (METADATA, _TIFF, _STRUCTURES) if (folder / n).is_file()}
    manifest = _json_file(folder / MANIFEST)
    resolution = _described(manifest, MANIFEST)[1]
    labels = _component(folder, manifest, "annotation_set") / _ZARR
    level = labels / _level(_json_file(labels / "zarr.json"), resolution)
    if not (level / "c").is_dir():
        raise ReadError(
            "has no annotation yet; BrainGlobe downloads it when `atlas.annotation` is first used"
        )
    chunks = [path for path in level.rglob("*") if path.is_file()]
    if len(chunks) > MOST_FILES or not level.resolve().is_relative_to(labels.resolve()):
        raise ReadError(f"has an annotation in over {MOST_FILES:,} files, or outside its folder")
    return {
        MANIFEST: folder / MANIFEST,
        _TERMINOLOGY: _component(folder, manifest, "terminology") / _TERMINOLOGY,
        **{f"annotation/{path.relative_to(level).as_posix()}": path for path in chunks},
    }


def _json_file(path: Path) -> Any:
    with path.open("rb") as file:
        return parsed_json(file.read(MOST_JSON_BYTES + 1), path.name)


def _component(folder: Path, manifest: Any, key: str) -> Path:
    """Return a folder that the manifest in ROOT/atlases/NAME/VERSION names relative to ROOT."""
    location = manifest[key].get("location") if isinstance(manifest.get(key), dict) else None
    parts = location.strip("/").split("/") if isinstance(location, str) else [".."]
    if ".." in parts:
        raise ReadError(f"has no location for its {key} in {MANIFEST}; download the atlas again")
    if not (path := folder.resolve().parent.parent.parent.joinpath(*parts)).is_dir():
        raise ReadError(f"needs the folder {path}; leave an atlas where BrainGlobe put it")
    return path


def _level(group: Any, resolution: np.ndarray) -> str:
    """Return the path of the array at this resolution. Its store has scales in millimetres."""
    for dataset in group["attributes"]["ome"]["multiscales"][0]["datasets"]:
        scale = _scale(dataset["coordinateTransformations"])
        if np.allclose(scale, resolution / 1000) and ".." not in dataset["path"]:
            return str(dataset["path"]).strip("/")
    raise ReadError("has no annotation at its resolution; download the atlas again")


def _scale(steps: list[Any]) -> np.ndarray:
    """Return the product of the scales in these transformations, which OME-Zarr 0.6 may nest."""
    scales = [
        step.get("scale", [1] * 3)[-3:] * _scale(step.get("transformations", [])) for step in steps
    ]
    return np.prod([np.ones(3), *scales], axis=0)


def _described(metadata: Any, name: str) -> tuple[tuple[int, ...], np.ndarray, str]:
    """Return the shape, the resolution in µm, and the side where each axis begins, as in "ASR"."""
    try:
        shape = tuple(map(int, metadata["shape"]))
        resolution = np.array(metadata["resolution"], float)
        origin = metadata["orientation"].upper()
        sound = ((resolution > 0) & (resolution < 1e9)).all() and resolution.shape == (3,)
        if sound and len(shape) == 3 and is_orientation(origin):
            return shape, resolution, origin
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        pass
    raise ReadError(
        f"needs a shape, a resolution and an orientation for three axes in {name}; download the "
        f"atlas again"
    )


def _member(archive: Archive, name: str, most: float = MOST_JSON_BYTES) -> bytes:
    if (found := archive.find(name)) is None:
        raise ReadError(f"lacks {name}, which a BrainGlobe atlas has; download it again")
    return archive.read(found, most)


def ontology_file(archive: Archive, marker: str) -> bytes:
    """Return the file of an atlas's ontology. `marker` is METADATA or MANIFEST."""
    return _member(archive, _STRUCTURES if marker == METADATA else _TERMINOLOGY)


def read_atlas(archive: Archive, marker: str, reading: Reading) -> Image:
    """Read an atlas's labels, ontology and frame. `marker` is METADATA or MANIFEST."""
    shape, resolution, origin = _described(parsed_json(_member(archive, marker), marker), marker)
    check_size(shape)
    most = 8.1 * math.prod(shape) + 10**6
    if marker == METADATA:
        image = read_tiff(_member(archive, _TIFF, most), reading, plain_stack=True)
    else:
        image = Image(spatial(_zarr_array(archive, shape, most).T))
    image.ontology = ontology_file(archive, marker)
    if image.values.shape != shape[::-1]:
        raise ReadError(
            f"has an annotation of {size_text(image.values.shape[::-1])} voxels, and {marker} says "
            f"{size_text(shape)}; download the atlas again"
        )
    # Its points and meshes go by page, row and column, from the corner of the first voxel.
    image.frame = Frame.of(np.diag(resolution)[::-1], resolution / 2, origin.translate(OPPOSITE))
    image.spacing, image.unit = tuple(resolution[::-1].tolist()), "um"
    return image


def _zarr_array(archive: Archive, shape: tuple[int, ...], most: float) -> np.ndarray:
    try:
        import zarr
        from zarr.core.buffer.cpu import Buffer
    except ImportError:
        raise ReadError("keeps its annotation as OME-Zarr; run `pip install zarr`") from None
    names = [name for name in archive.names if name.startswith("annotation/")]
    archive.check_size(names, most)
    chunks = {n.partition("/")[2]: Buffer.from_bytes(archive.read(n, most)) for n in names}
    array = zarr.open_array(zarr.storage.MemoryStore(chunks), mode="r")  # type: ignore[arg-type]
    if array.shape != shape or math.prod(array.chunks) > 2**27:
        raise ReadError(f"has an annotation that does not fit {MANIFEST}; download the atlas again")
    return np.asarray(array[...])
