import re

import pytest

import rfbm_hpc
from rfbm_hpc.deck import advice, scales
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


def core_seconds(path, adaptive=True):
    """If every step is taken, at the speeds that input_decks/README.md states."""
    return sum(
        case.total_steps * case.domain.ndim * (11e-9 if case.run.steps < 2**17 else 6e-9)
        for case in cases(path)
        if adaptive or not case.adaptive
    )


@each(DECKS)
def test_a_deck_is_valid_explained_and_listed(path):
    assert cases(path)
    assert path.read_text().startswith("# ")
    assert f"`{path.stem}`" in (FOLDER / "README.md").read_text()


def test_each_figure_has_two_decks_and_no_two_share_a_result():
    paper, small = ({p.name for p in FOLDER.glob(f"{size}/*.toml")} for size in ("paper", "small"))
    assert paper == small != set()
    assert len({Deck(path).output for path in DECKS}) == len(DECKS)


@each(sorted(FOLDER.glob("paper/*.toml")))
def test_the_stated_cost_follows_from_the_sizes(path):
    word, hours = re.search(r"(about|under) ([\d,.]+) core-hours", path.read_text()).groups()
    stated, cost = float(hours.replace(",", "")), core_seconds(path) / 3600
    if word == "under" or cases(path)[0].files:  # a step in a mask costs more
        assert cost < stated
    elif any(case.adaptive for case in cases(path)):
        assert 0.95 * core_seconds(path, adaptive=False) / 3600 < stated < cost
    else:
        assert cost == pytest.approx(stated, rel=0.05)


@each(sorted(FOLDER.glob("small/*.toml")))
def test_a_small_deck_is_short_and_samples_the_stationary_state(path):
    stated = int(re.search(r"about (\d+) core-second", path.read_text())[1])
    assert core_seconds(path) < 1.05 * stated + 0.5 < 600
    for case in cases(path):
        for plan in case.plans.values():
            if not plan.has_step_axis and not case.start.uniform and not case.files:
                assert plan.rows.start[0] >= (scales.settled_step(case) or 0), case.name


def test_the_continuum_decks_are_stationary_and_take_under_two_core_hours():
    paths = list(FOLDER.glob("continuum/*.toml"))
    assert 0 < sum(int(re.search(r"about (\d+) core-s", p.read_text())[1]) for p in paths) < 7200
    for case in (case for path in paths for case in cases(path)):
        assert not advice.warnings(case), case.name


@pytest.mark.slow
@each(DECKS)
def test_a_deck_runs_and_fits_at_a_tiny_size(path, tmp_path):
    for index, case in enumerate(cases(path)):
        paths = [name for name, table in case.measures.items() if table.kind == "trajectories"]
        tiny = ["run.particles=2", "run.steps=256"]
        tiny += [f"measure.{name}.window=[0, 256]" for name in paths]
        source, number = path, index
        if case.adaptive and case.domain.ndim > 1:  # that would compile a walk for every shape
            source, number = Deck(path).variants[index].tables, 0
            del source["adaptive"]
        result = simulate(source, tmp_path / f"{index}.h5", settings=tiny, case=number)
        assert result.state == "complete"
        assert all(result[name]["samples"].any() for name in result)
        assert all(fit.warnings for fit in rfbm_hpc.fit(result))  # two particles prove nothing
