import pytest

import rfbm_hpc
from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from support import ROOT, simulate

FOLDER = ROOT / "input_decks"
# Those of real brains need files that are not ours; test_tutorial.py gives them look-alikes.
DECKS = sorted(path for path in FOLDER.rglob("*.toml") if path.parent.name != "real")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(FOLDER)))


def cases(path):
    deck = Deck(path)
    return [deck.case(index) for index in deck.select()]


@each(DECKS)
def test_a_deck_is_valid(path):
    assert cases(path)


def test_each_figure_has_two_decks_and_no_two_share_a_result():
    paper, small = ({p.name for p in FOLDER.glob(f"{size}/*.toml")} for size in ("paper", "small"))
    assert paper == small != set()
    assert len({Deck(path).output for path in DECKS}) == len(DECKS)


@each(sorted(FOLDER.glob("small/*.toml")))
def test_a_small_deck_samples_the_stationary_state(path):
    for case in cases(path):
        for plan in case.plans.values():
            if not plan.layout.has_step_axis and not case.start.uniform and not case.files:
                assert plan.rows.start[0] >= (case.system.stationary_step or 0), case.name


def test_the_continuum_decks_are_stationary():
    paths = list(FOLDER.glob("continuum/*.toml"))
    for case in (case for path in paths for case in cases(path)):
        assert not advice.warnings(case), case.name


@pytest.mark.slow
@each(DECKS)
def test_a_deck_runs_and_fits_at_a_tiny_size(path, tmp_path):
    for index, case in enumerate(cases(path)):
        paths = [name for name, table in case.measures.items() if table.kind == "trajectories"]
        tiny = ["run.particles=2", "run.steps=256"]
        tiny += ["interaction.group=2"] * bool(case.interaction)
        tiny += [f"measure.{name}.window=[0, 256]" for name in paths]
        source, number = path, index
        if case.grows:  # the exponent solver has no size to make tiny; see test_exponent.py
            continue
        if case.adaptive and case.domain.ndim > 1:  # that would compile a walk for every shape
            source, number = Deck(path).variants[index].tables, 0
            del source["adaptive"]
        result = simulate(source, tmp_path / f"{index}.h5", settings=tiny, case=number)
        assert result.state == "complete"
        assert all(result[name]["samples"].any() for name in result)
        assert all(fit.warnings for fit in rfbm_hpc.fit(result))  # two particles prove nothing
