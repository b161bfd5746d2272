"""Finds mistyped keys and names in the deck of a mask, before the slow decoding of its image."""

from collections.abc import Iterator

from rfbm_hpc.deck.build import measure_tables
from rfbm_hpc.deck.case import TABLES, DeckError
from rfbm_hpc.deck.problems import Problems
from rfbm_hpc.deck.sweep import KeyPath, Tables
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.mask.keys import Label, blaming
from rfbm_hpc.geometry.shapes.mask.reading import ontology_alone
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.base import Measure
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.interaction import InteractionTable
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.model.system import MODELS
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Table
from rfbm_hpc.stepping.adaptive.table import AdaptiveTable

_CLASSES: dict[str, type[Table]] = {
    "noise": NoiseTable,
    "wall": WallTable,
    "force": ForceTable,
    "adaptive": AdaptiveTable,
    "interaction": InteractionTable,
    **MODELS,
}


def proofread(tables: Tables, inputs: Inputs, problems: Problems) -> None:
    """Raise a DeckError if a mask's deck has mistakes that show without its image.

    `problems` already holds the mistakes in [run]. Building the case would find the same, only later.
    """
    mask = Problems(tables).chosen(SHAPES, "shape", tables.get("domain", {}), "domain")
    if not isinstance(mask, Mask):
        return
    problems.known(tables, TABLES)
    for name, model in _CLASSES.items():
        if name in tables:
            problems.valid(model, tables[name], name)
    start = problems.valid(StartTable, tables.get("start", {}), "start")
    if isinstance(named := tables.get("measure", {}), dict):
        # A table with only a target may be that of a default measurement, and then needs no kind.
        only_target = [
            n for n, t in named.items() if isinstance(t, dict) and [*t] == ["target_error"]
        ]
        named = {name: table for name, table in named.items() if name not in only_target}
    measures, ontology = measure_tables(problems, named), None
    with problems.within("domain"):
        ontology = ontology_alone(mask, inputs)
    for (*path, key), labels in _labels(mask, start, measures):
        with problems.within(*path), blaming(key):
            for label in labels:
                if ontology:
                    ontology.id_of(label)
    if problems.lines:
        raise DeckError(*problems.lines)


def _labels(
    mask: Mask, start: StartTable | None, measures: dict[str, Measure]
) -> Iterator[tuple[KeyPath, tuple[Label, ...]]]:
    """Yield each key that may name structures, with the structures that it names."""
    yield ("domain", "labels"), mask.labels or ()
    yield ("domain", "exclude_labels"), mask.exclude_labels or ()
    yield ("domain", "barriers"), sum(mask.barriers or (), ())
    yield ("start", "region"), start.labels if start else ()
    for name, measure in measures.items():
        yield ("measure", name, "labels"), getattr(measure, "labels", None) or ()
