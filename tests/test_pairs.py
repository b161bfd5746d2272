"""Every pair of features runs on a tiny deck, or is refused as docs/reference/combinations.md says."""

import functools
import itertools
import re
from collections import defaultdict

import numpy as np
import pytest

import rfbm_hpc
from rfbm_hpc import InputError
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.shapes import SHAPES
from rfbm_hpc.measures import KINDS
from shape_examples import EXAMPLES, start_inside
from support import ROOT, simulate

PAGE = ROOT / "docs/reference/combinations.md"
SOFT = {"rule": "soft", "amplitude": 0.5, "decay": 1}
ATLAS = {"file": str(ROOT / "input_decks/section/atlas.nrrd"), "slice": {"axis": "y", "index": 9}}
DOMAINS = {
    **{table["shape"]: table for table in reversed(EXAMPLES.values())},
    "sector": EXAMPLES["sector_240"],
    "mask": {"shape": "mask", "pixel_size": 0.25, **ATLAS},
    "obstacles": {**EXAMPLES["rectangle"], "obstacles": {"count": 3, "radius": 1}},
}
RULES = {
    **{rule: {"rule": rule} for rule in ("inelastic", "elastic", "stuck", "absorbing", "logistic")},
    "partial": {"rule": "absorbing", "probability": 0.1},
    "soft": SOFT,
}
KEYS = {
    "average": {"formula": "x > 0"},
    **{kind: {"bins": 4, "range": [-8, 8]} for kind in ("grid", "trail")},
    **{kind: {"bins": 4} for kind in ("radial", "wall_distance", "cut", "angular")},
}
# By family, each feature's tables. Two of one family cannot be written together.
FAMILIES = {
    "walk": {"adaptive": {"adaptive": {}}, "tolerance": {"adaptive": {"tolerance": 0.1}}},
    "dynamics": {
        "memory": {"dynamics": {"kind": "langevin"}},
        "friction": {"dynamics": {"kind": "langevin", "friction": 1}},
    },
    "interaction": {"interaction": {"interaction": {"strength": 0.1, "width": 0.5, "group": 2}}},
    "reset": {name: {"reset": {"rate": 0.1, "memory": name}} for name in ("forget", "keep")},
    "shape": {name: {"domain": table} for name, table in DOMAINS.items()},
    "rule": {name: {"wall": table} for name, table in RULES.items()},
    "test": {"path": {"wall": {"test": "path"}}},
    "patch": {"patch": {}},  # the tables of these three depend on the shape
    "periodic": {"periodic": {}},
    "mixed": {"mixed": {}},
    "method": {name: {"noise": {"method": name}} for name in ("circulant", "stream", "tree")},
    "steps": {name: {"noise": {"distribution": name}} for name in ("binary", "uniform")},
    "tempering": {
        "exponential": {"noise": {"tempering": {"form": "exponential", "time": 9}}},
        "power": {"noise": {"tempering": {"form": "power", "time": 9, "exponent": 1}}},
    },
    "measure": {kind: {"measure": {kind: KEYS.get(kind, {})}} for kind in KINDS},
}
FAMILY = {name: family for family, members in FAMILIES.items() for name in members}
PAIRS = [pair for pair in itertools.combinations(FAMILY, 2) if len(set(map(FAMILY.get, pair))) > 1]
# What is added to a pair that names no shape or rule, until the deck is accepted.
SETTINGS = list(
    itertools.product(
        ["interval", "disk", "half_line", "mask"], [None, "stuck", "absorbing", "logistic"]
    )
)


@functools.cache
def domain_of(shape):
    return Deck(tables_of([shape])).case(0).domain


@functools.cache
def point_on_a_wall(shape):
    domain = domain_of(shape)
    if not domain.walls:
        return domain.origin
    beyond = np.where(np.isfinite(domain.bounds[:, 0]), domain.bounds[:, 0], 0) - 1
    return with_defaults(domain.bare.geometry()).nearest(tuple(beyond.tolist()))


def tables_of(features):
    tables = defaultdict(dict, run={"particles": 4, "steps": 300}, noise={"alpha": 1.4, "dt": 0.5})
    for name in features:
        for key, table in FAMILIES[FAMILY[name]][name].items():
            tables[key] = {**tables[key], **table}
    (shape,) = set(features) & set(DOMAINS)
    if "mixed" in features:
        own = RULES["elastic" if "soft" in features else "soft"]
        tables["wall"][(*domain_of(shape).walls, "outer")[0]] = own
    if "periodic" in features:  # along the last axis
        for name in domain_of(shape).bare.walls[-2:] or ["outer"]:
            tables["wall"][name] = {"rule": "periodic"}
    if "patch" in features:
        rule = "stuck" if "stuck" in features else "absorbing"
        centre = list(map(float, point_on_a_wall(shape)))
        tables["wall"]["patch"] = [{"name": "pore", "center": centre, "radius": 2, "rule": rule}]
    tables["measure"] = {"moments": {}, **tables["measure"]}
    return dict(tables)


@functools.cache
def refusal(features):
    try:
        Deck(tables_of(features)).case(0)
    except InputError as error:
        return str(error)
    return None


def completions(pair):
    pair = (*pair, "interaction") if "trail" in pair else pair
    given = set(map(FAMILY.get, pair))
    for shape, rule in SETTINGS:
        setting = "box" if "periodic" in pair else shape, rule
        yield frozenset([*pair, *(name for name in setting if name and FAMILY[name] not in given)])


def accepted(pair):
    return next((features for features in completions(pair) if not refusal(features)), None)


@functools.cache
def runs():
    """By shape, the decks that cover the accepted pairs. Measurements share a run."""
    kinds = defaultdict(set)
    for features in filter(None, map(accepted, PAIRS)):
        kinds[features - set(KINDS)] |= features & set(KINDS)
    by_shape = defaultdict(list)
    for system, measured in kinds.items():
        (shape,) = system & set(DOMAINS)
        if system & {"interaction", "partial"} and shape not in ("free", "interval", "mask"):
            continue  # Their loops ask the same of every shape, and are slow to compile for each.
        if system & {"forget", "keep"} and shape not in ("free", "half_line", "interval", "mask"):
            continue  # The same holds for resets.
        by_shape[shape].append(sorted(system | measured))
    return by_shape


def test_every_shape_is_among_the_features():
    assert set(SHAPES) < set(DOMAINS)


@pytest.mark.slow
def test_the_manual_lists_the_pairs_that_are_refused():
    rows = re.findall(r"^\| (`.*?) \| (`.*?) \|", PAGE.read_text(), re.MULTILINE)
    listed = set()
    for cells in rows:
        first, second = (re.findall(r"`(\w+)`", cell) for cell in cells)
        listed |= set(map(frozenset, itertools.product(first, second)))
    refused = {frozenset(pair) for pair in PAIRS if not accepted(pair)}
    assert sorted(map(sorted, listed)) == sorted(map(sorted, refused))


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", DOMAINS)
def test_the_other_pairs_run(shape):
    for features in runs()[shape]:
        tables = tables_of(features)
        tables["measure"]["trajectories"] = {}
        tables["start"] = start_inside(domain_of(shape))
        result, case = simulate(tables), Deck(tables).case(0)
        points = result["trajectories"].position.values.reshape(-1, case.domain.ndim)
        there = points[~np.isnan(points[:, 0])]
        assert len(there) == len(points) or case.wall.absorbs, features
        assert np.isfinite(there).all(), features
        assert len(np.unique(there)) > 4 or len(there) < len(points), features
        assert case.wall.soft or case.domain.inside(there).all(), features
        assert all(result[name]["samples"].any() for name in result), features


@pytest.mark.slow
@pytest.mark.parametrize("shape", DOMAINS)
def test_each_shapes_default_measurements_are_drawn_and_fitted(shape, tmp_path):
    tables = {**tables_of([shape]), "measure": {}}
    result = simulate(tables, tmp_path / "run.h5")
    figures = rfbm_hpc.plot(result)
    assert all(
        any(key.startswith(name) and figures[key].axes for key in figures) for name in result
    )
    assert all(fit.warnings for fit in rfbm_hpc.fit(result))  # four particles prove nothing
