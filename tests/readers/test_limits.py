"""Small files that would be huge once read are refused, with little memory."""

import json
import struct
from pathlib import Path

import pytest

from saved_images import zipped
from support import cli_in_2_gb, deck, save


def lying_zip():
    """It declares 100 bytes, and holds 200 MB."""
    content = zipped({"outline_lr.dat": bytes(2 * 10**8)})
    return content.replace(struct.pack("<I", 2 * 10**8), struct.pack("<I", 100))


@pytest.mark.slow
def test_each_reader_has_a_limit(tmp_path):
    atlas = {"shape": [2000] * 3, "resolution": [1] * 3, "orientation": "asr"}
    root = {"id": 1, "acronym": "root", "name": "root", "structure_id_path": [1]}
    small = {"metadata.json": json.dumps({**atlas, "shape": [9] * 3})}
    small["structures.json"] = json.dumps([root])
    Path("mask.csv").write_text("0,1\n1,1\n")
    refused = {
        "Bad CRC": ("mask", "file", lying_zip()),
        "1,000,000": ("mask", "file", zipped({"outline_lr.dat": b"a\n" * 7 * 10**6})),
        "raise pixel_size": (
            "mask",
            "file",
            zipped({"outline_lr.dat": "ymin= 1\nymax= 999\n" + "1 -9999999 9999999\n" * 999}),
        ),
        "8,000,000,000 voxels": ("mask", "file", zipped({"metadata.json": json.dumps(atlas)})),
        "unpacks to 50 MB": (
            "mask",
            "file",
            zipped({**small, "annotation.tiff": bytes(5 * 10**7)}),
        ),
        "nested too deeply": ("mask", "ontology", b'{"children":[' * 10**6),
        "more values": ("polygon", "file", b"[" + b"[[[[]]]]," * 3 * 10**6),
        "lines than the limit of 1,000,000": ("polygon", "file", b"0,0\n" * 2 * 10**6),
    }
    cases = []
    for number, (shape, key, content) in enumerate(refused.values()):
        Path(f"{number}").write_bytes(content)
        cases.append({"domain": {"shape": shape, "file": "mask.csv", key: f"{number}"}})
    path = save(deck(domain={}, case=cases), tmp_path / "deck.toml")
    lines = cli_in_2_gb("check", path, cwd=tmp_path).stderr.splitlines()[1:]
    for message, line in zip(refused, lines, strict=True):
        assert message in line
    with Path("huge.swc").open("wb") as file:
        file.truncate(10**10)
    assert "limit of 300 MB" in cli_in_2_gb("fit", "huge.swc", cwd=tmp_path).stderr
