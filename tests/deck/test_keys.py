"""The descriptions of the keys: the reference page, `rfbm-hpc keys` and the JSON Schema."""

import json
import re
import tomllib

import jsonschema
import pytest

from rfbm_hpc import InputError
from rfbm_hpc.deck.case import TABLES
from rfbm_hpc.deck.keys import ANY_NAME, deck_tables, describe, json_schema
from support import ROOT, cli

DECKS = [*(ROOT / "input_decks").rglob("*.toml"), *(ROOT / "tests/reference").glob("*.toml")]


@pytest.fixture(scope="module")
def validator():
    return jsonschema.Draft7Validator(json.loads(json.dumps(json_schema())))


def test_every_table_is_described():
    assert {table.name for table in deck_tables()} | {"case", "sweep"} == set(TABLES)


def test_every_key_has_a_description():
    def undescribed(keys, above):
        for key in keys:
            if not key.meaning and key.name != ANY_NAME:
                yield above + key.name
            yield from undescribed(key.keys, f"{above}{key.name}.")

    assert list(undescribed(deck_tables(), "")) == []


def test_the_reference_page_is_current():
    page = (ROOT / "docs/reference/keys.md").read_text(encoding="utf-8")
    assert page == describe() + "\n", "run: rfbm-hpc keys > docs/reference/keys.md"


@pytest.mark.parametrize(
    ("path", "shown", "left_out"),
    [
        ("run", "`seed` (default `1`)", "`alpha`"),
        ("[Noise]", "`K`", "`seed`"),
        ("noise.k", "`K`", "- `alpha`"),
        ("domain.sector", "`opening_angle` (required)", "`half_angle`"),
        ("measure.grid", "`slab`", "`lags`"),
        ("measure.NAME.lags", "`lags`", "`slab`"),
        ("wall.patch", "`center`", "- `decay`"),
    ],
)
def test_a_table_key_shape_or_kind_can_be_asked_for(path, shown, left_out):
    assert shown in describe(path)
    assert left_out not in describe(path)


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        ("nois", "did you mean noise"),
        ("domain.secter", "mean sector"),
        ("run.seed.x", "not a table"),
    ],
)
def test_an_unknown_table_is_refused(path, advice):
    with pytest.raises(InputError, match=advice):
        describe(path)


def test_the_schema_accepts_the_sample_decks_and_those_of_the_manual(validator):
    texts = [path.read_text() for path in DECKS]
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        texts += re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    for text in texts:
        assert validator.is_valid(tomllib.loads(text)), text


@pytest.mark.parametrize(
    ("right", "wrong", "text"),
    [
        ("noise", "nosie", "[{}]\nalpha = 1"),
        ("alpha", "alpah", "[noise]\n{} = 1"),
        ("1.6", "2.3", "[noise]\nalpha = {}"),
        ("1.6", '"1.6"', "[noise]\nalpha = {}"),
        ('"2^22"', '"many"', "[run]\nparticles = {}"),
        ("1e6", "1.5", "[run]\nparticles = {}"),
        ('"90s"', "90", "[run]\nwalltime = {}"),
        ("0", "true", '[force]\nformula = ["-x", {}]'),
        ("disk", "disc", '[domain]\nshape = "{}"'),
        ("time", "tau", "[noise]\ntempering = {{{} = 1}}"),
        ("window", "windw", '[measure.mine]\n{} = ["80%", "100%"]'),
        ("rule", "rul", '[wall]\n{} = "stuck"'),
        ("rule", "rul", '[wall.left]\n{} = "stuck"'),
        ("center", "centre", "[[wall.patch]]\n{} = [0, 1]"),
        ("alpha", "alpah", '[sweep]\n"noise.{}" = [1, 1.5]'),
        ("K", "Q", "[sweep]\nnoise.{} = [1, 1.5]"),
        ("[1]", "1", '[sweep]\n"noise.alpha" = {}'),
        ("bins", "bin", '[sweep]\n"measure.mine.{}" = [10, 20]'),
        ("radius", "radios", '[sweep]\n"wall.patch.pore.{}" = [1, 2]'),
        ("radius", "radios", '[sweep]\n"wall.patch.{}" = [1, 2]'),
        ("time", "tau", '[sweep]\n"noise.tempering" = [{{{} = 1}}]'),
        ("alpha", "alpah", "[[case]]\nnoise.{} = 1"),
        ("alpha", "alpah", '[[case]]\n"noise.{}" = 1'),
        ("unset", "remove", '[[case]]\n{} = ["wall"]'),
    ],
)
def test_the_schema_rejects_a_mistake(validator, right, wrong, text):
    validator.validate(tomllib.loads(text.format(right)))
    assert not validator.is_valid(tomllib.loads(text.format(wrong)))


@pytest.mark.slow
def test_the_verb_prints_the_text_or_a_valid_schema(tmp_path):
    assert cli("keys", "noise", cwd=tmp_path).stdout == describe("noise") + "\n"
    schema = json.loads(cli("keys", "--json-schema", cwd=tmp_path).stdout)
    jsonschema.validators.validator_for(schema).check_schema(schema)
