import pytest

from rfbm_hpc import InputError
from rfbm_hpc.cli import program
from rfbm_hpc.deck.advice import warnings
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.output import open_deck
from support import deck

SOFT = {"rule": "soft", "amplitude": 1, "decay": 1}


def outputs(tables, settings=()):
    found = Deck(tables, settings, "out")
    return [found.output_of(index).name for index in found.select()]


def test_listed_cases_vary_slowest_and_the_last_key_fastest():
    tables = deck(
        case=[{"name": "Near"}, {"domain": {"length": 1e3}}],
        sweep={"noise.alpha": [0.8, 1.6], "run": {"seed": [1, 2]}},
    )
    assert outputs(tables) == [
        f"{case},alpha={alpha},seed={seed}.h5"
        for case in ("Near", "length=1000")
        for alpha in (0.8, 1.6)
        for seed in (1, 2)
    ]
    found = Deck(tables)
    assert found.select("Near,alpha=1.6,seed=1") == found.select("2") == [2]
    with pytest.raises(InputError, match="0 to 7"):
        found.select(8)


def test_adding_a_case_renames_nothing():
    assert set(outputs(deck(sweep={"noise.alpha": [1.6]}))) < set(
        outputs(deck(sweep={"noise.alpha": [0.4, 1.6]}))
    )


def test_names_stay_inside_the_folder_and_apart():
    names = outputs(
        deck(
            case=[
                {"name": name}
                for name in ("../up", ".._up", "a/b", "a|b", "é" * 300, "-x", "$(id)")
            ]
        )
    )
    assert len(set(names)) == 7
    assert all(len(name.encode()) < 200 and name[0] not in ".-" for name in names)


def test_overrides_merge_in_order():
    tables = deck(
        case=[{"run": {"seed": 2, "batches": 2, "steps": 2}}],
        sweep={"run.batches": [3], "run.steps": [3, 5]},
    )
    found = Deck(tables, ["run.steps=2^2"])
    run = found.case(0).run
    assert (run.particles, run.seed, run.batches, run.steps, len(found.variants)) == (
        64,
        2,
        3,
        4,
        1,
    )


@pytest.mark.parametrize(
    ("case", "table", "expected"),
    [
        ({"domain": {"shape": "disk", "radius": 3}}, "domain", {"shape": "disk", "radius": 3}),
        ({"wall": {"rule": "stuck"}}, "wall", {"rule": "stuck", "test": "endpoint"}),
        ({"wall.decay": 2}, "wall", {**SOFT, "decay": 2, "test": "endpoint"}),
        ({"domain": {"shape": "free"}}, "wall", None),
        (
            {"noise": {"hurst": 0.25}},
            "noise",
            {"alpha": 0.5, "sigma": 1, "dt": 1, "method": "circulant", "distribution": "gaussian"},
        ),
        (
            {"measure": {"m": {"kind": "moments"}}, "unset": ["measure.n"]},
            "measure",
            {"m": {"kind": "moments"}},
        ),
    ],
)
def test_keys_that_no_longer_apply_are_dropped(case, table, expected):
    measure = {"m": {"kind": "radial", "bins": 3}, "n": {"kind": "moments"}}
    assert (
        Deck(deck(wall=SOFT, measure=measure, case=[case])).case(0).settings.get(table) == expected
    )


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ({"sweep": {"noise.alpha": 0.8}}, "must be a list"),
        ({"sweep": {"noise.alpha": [1, 1.0]}}, "2 cases are called alpha=1"),
        ({"sweep": {"noise.alpha": [1, 3]}}, r"noise.alpha = 3.*\(in case alpha=3\)"),
        ({"sweep": {"noise.alpha": [1], "noise.hurst": [0.2]}}, "together"),
        (
            {
                "sweep": {
                    f"run.{key}": list(range(1, 1000)) for key in ("seed", "steps", "particles")
                }
            },
            "10,000",
        ),
        ({"case": {"name": "a"}}, "two brackets"),
        ({"case": [{"unset": ["measure.tip"]}]}, "no measure.tip"),
        ({"case": [{"name": "7"}]}, "digits"),
    ],
)
def test_bad_cases_are_explained(tables, expected):
    with pytest.raises(InputError, match=expected):
        found = Deck(deck(**tables))
        found.validate(found.select())


def test_rounding_is_warned_about_where_it_shows():
    assert "single-precision" in warnings(Deck(deck(steps=2**40, alpha=0.05)).case(0))[0]
    assert not warnings(Deck(deck(steps=2**29, alpha=0.05, measure={"moments": {}})).case(0))


def test_a_name_drops_the_rounding_of_a_computed_value_but_its_old_file_is_kept(tmp_path):
    def swept(*alphas):
        return open_deck(deck(sweep={"noise.alpha": alphas}), output=tmp_path)

    found = swept(0.8, 0.1 * 12)
    assert found.output_of(1).name == "alpha=1.2.h5"
    assert found.case(1).noise.alpha == 1.2000000000000002
    assert found.select("alpha=1.2") == found.select("alpha=1.2000000000000002") == [1]
    (old := tmp_path / "alpha=1.2000000000000002.h5").touch()
    assert swept(0.8, 0.1 * 12).output_of(1) == old
    assert [one.name for one in swept(1.2, 0.1 * 12).variants] == ["alpha=1.2", old.stem]


@pytest.mark.parametrize(
    ("key", "radii"), [("wall.patch.radius", [3, 3]), ("wall.patch.Pore-B.radius", [1, 3])]
)
def test_a_sweep_reaches_into_patches(key, radii):
    patches = [
        {"Name": name, "center": at, "Radius": 1, "rule": "absorbing"}
        for name, at in (("a", -50), ("pore-b", 50))
    ]
    case = Deck(deck(wall={"patch": patches}, sweep={key: [2, 3]})).case(1)
    assert [patch.radius for patch in case.wall.patch] == radii
    with pytest.raises(InputError, match=r"wall\.patch.* c is not one of"):
        Deck(deck(wall={"patch": patches}), ["wall.patch.c.radius=2"]).case(0)


@pytest.mark.parametrize(
    ("setting", "names"),
    [
        ('sweep."noise.alpha"=[0.5,0.6]', ["alpha=0.5", "alpha=0.6"]),
        ("Sweep.noise.alpha=[0.5]", ["alpha=0.5"]),
        (("sweep", {"run.seed": [3, 4]}), ["alpha=1.2,seed=3", "alpha=1.2,seed=4"]),
    ],
)
def test_an_override_of_the_sweep_takes_effect(setting, names):
    found = Deck(deck(sweep={"noise.alpha": [1.2]}), [setting])
    cases = [found.case(index) for index in found.select()]
    assert [case.name for case in cases] == names
    assert [f"alpha={case.noise.alpha}" for case in cases] == [n.split(",")[0] for n in names]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["sweep.nonsense=3"], "sweep.nonsense: must be a list"),
        (["sweep.nonsense=[3]"], "nonsense"),
        ([("sweep", {})], "name a key"),
        (["case.name=other"], "cannot be overridden"),
        (["noise.alpha=1", "sweep.noise.alpha=[0.5]"], "another --set sweeps"),
        (["noise.hurst=0.4"], "no place for noise.alpha"),
    ],
)
def test_an_override_that_would_be_ignored_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Deck(deck(sweep={"noise.alpha": [1.2, 1.6]}), settings).validate([0])


@pytest.mark.parametrize("verb", ["status", "plot"])
def test_an_override_without_a_deck_is_refused(verb):
    with pytest.raises(InputError, match="--set applies only to a deck"):
        program.main([verb, "run.h5", "--set=noise.alpha=1"], standalone_mode=False)
