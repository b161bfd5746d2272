"""An image's labels against its ontology."""

from pathlib import Path

import numpy as np
import pytest

from readers.small_masks import INDICES, TISSUE, built, labelled, said
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.case import DeckError
from saved_images import as_nrrd, nifti, saved, tiff

CLOSE = labelled(7, 182305693, 182305697, dtype=np.float32)
BOTH = "7,,root 182305693,7,a 182305697,7,b"


@pytest.mark.parametrize(
    "content", [tiff(CLOSE), nifti(CLOSE.T), as_nrrd(CLOSE.T), saved(np.save, CLOSE)]
)
def test_labels_that_single_precision_has_merged_are_refused(content):
    Path("second").write_bytes(content)
    whole = tiff(TISSUE)
    for arguments, keys in [
        ((content, BOTH), {}),
        ((content,), {"labels": 182305693, "exclude_labels": 182305697}),
        ((whole, BOTH, {"measure": {"regions": {"file": "second"}}}), {}),
        ((whole, BOTH, {"start": {"region": {"file": "second", "labels": "a"}}}), {}),
    ]:
        with pytest.raises(DeckError, match="182305693 and 182305697"):
            built(*arguments, **keys)
    assert "may have merged" in said(content, None, {"measure": {"regions": {}}})


def test_a_rounded_label_that_fits_one_id_is_that_region():
    case = built(tiff(CLOSE), "7,,root 182305693,7,a", {"measure": {"regions": {}}})
    assert case.plans["regions"].layout.scales["label"].tolist() == [7, 182305693]
    assert "lacks" not in " ".join(advice.warnings(case))


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ("1,,root 2,1,a", "ontology lacks: 3."),
        ("1,,root 2,1,a 3,9,b", "lacks the parent 9: 3."),
        ("1,0,root 2,1,a 3,9,b", "lacks the parent 9: 3."),
        ("1,,root 2,3,a 3,2,b", "loop: 2, 3."),
    ],
)
def test_labels_that_no_name_includes_are_named(tree, message):
    assert message in said(tiff(INDICES), tree, labels="root")
    Path("second").write_bytes(tiff(INDICES))
    assert message in said(tiff(TISSUE), tree, {"measure": {"regions": {"file": "second"}}})


@pytest.mark.parametrize("top", ["", "0", "1"])
def test_a_whole_ontology_draws_no_warning(top):
    assert "ontology" not in said(tiff(INDICES), f"1,{top},root 2,1,a 3,2,b 4,99,unused")
