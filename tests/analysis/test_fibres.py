"""α from SWC files, of paths from a plain generator and from our own exports."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

import rfbm_hpc
from damage import damaged
from rfbm_hpc.cli import program
from support import deck, simulate


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def walks(alpha, count, steps, seed=1):
    """Exact, by Cholesky's factor of the covariance."""
    t = np.arange(1.0, steps + 1)
    covariance = (t**alpha + t[:, None] ** alpha - np.abs(t - t[:, None]) ** alpha) / 2
    white = np.random.default_rng(seed).normal(size=(count, steps, 3))
    return np.pad(np.linalg.cholesky(covariance) @ white, ((0, 0), (1, 0), (0, 0)))


def swc(lines, name="a.swc", parents=(), kind=2):
    """`parents` has, for each line after the first few, the node that it leaves from."""
    nodes, parents = np.empty((0, 7)), [-1] * (len(lines) - len(parents)) + list(parents)
    for line, parent in zip(lines, parents, strict=True):
        points = line if parent < 0 else line[1:] + nodes[parent - 1, 2:5]
        ids, ones = len(nodes) + np.arange(1, len(points) + 1), np.ones(len(points))
        rows = np.column_stack([ids, kind * ones, points, ones, [parent, *ids[:-1]]])
        nodes = np.concatenate([nodes, rows])
    row = "%d %d %.10g %.10g %.10g %d %d\n"
    Path(name).write_text(row * len(nodes) % tuple(nodes.ravel().tolist()))
    return name


def resampled(line, spacing):
    along = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(np.arange(0, along[-1], spacing), along, x) for x in line.T])


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.6, 1, 1.6, 1.8])
def test_our_own_exports_give_their_alpha_also_when_resampled(alpha, tmp_path, capsys):
    tables = {"measure": {"trajectories": {"particles": 48}}}
    result = simulate(
        deck(48, 4096, alpha, {"shape": "free", "dimensions": 2}, **tables), tmp_path / "r.h5"
    )
    lines = np.pad(result["trajectories"].position.values, ((0, 0), (0, 0), (0, 1)))
    if alpha == 1.6:
        program.main(["export", "r.h5", "--format", "swc"], standalone_mode=False)
        program.main(["fit", "r_trajectories.swc", "--json"], standalone_mode=False)
        (fit,) = json.loads(capsys.readouterr().out)
        assert fit["exponent"] == pytest.approx(alpha, abs=0.05)
        assert 0 < fit["error"] < 0.03
    for spacing in (1, 4):
        (fit,) = rfbm_hpc.fit(swc([resampled(line, spacing) for line in lines]))
        assert (fit.exponent, fit.warnings) == (pytest.approx(alpha, abs=0.05), ())


@pytest.mark.slow
def test_the_error_is_the_scatter_between_sets_of_fibres():
    fits = [
        rfbm_hpc.fit(swc(some), range=[16, 64])[0] for some in np.split(walks(1.4, 480, 255), 40)
    ]
    scatter = np.std([fit.exponent for fit in fits], ddof=1)  # known to 11%
    assert np.sqrt(np.mean([fit.error**2 for fit in fits])) == pytest.approx(scatter, rel=0.35)


def test_branches_count_as_the_stretches_that_they_are_in_any_order():
    lines = walks(1.6, 24, 600)
    (apart,) = rfbm_hpc.fit(swc(lines), range=[20, 160])
    ends = [601 * n for n in range(1, 9)]
    rows = Path(swc(lines, parents=ends * 2)).read_text().splitlines()
    Path("a.swc").write_text(
        "# shuffled\r\n" + "\r\n".join(np.random.default_rng(1).permutation(rows))
    )
    (joined,) = rfbm_hpc.fit("a.swc", range=[20, 160])
    assert (apart.measure, joined.measure) == ("24 fibres", "8 fibres")
    assert joined.exponent == pytest.approx(apart.exponent, abs=1e-6)
    assert joined.exponent == pytest.approx(1.6, abs=4.5 * joined.error)


def test_twigs_do_not_cut_a_fibre_short():
    trunks, twig = walks(1.6, 8, 600), np.array([[0, 0, 0], [0.1, 0, 0]])
    forks = [601 * n + at for n in range(8) for at in range(10, 590, 10)]
    (fit,) = rfbm_hpc.fit(swc([*trunks, *[twig] * len(forks)], parents=forks), range=[20, 160])
    assert fit.exponent == pytest.approx(rfbm_hpc.fit(swc(trunks), range=[20, 160])[0].exponent)
    assert "followed into its longest branch" in fit.warnings[0]


def test_only_axons_count_and_files_are_pooled():
    Path("cells").mkdir()
    for number, line in enumerate(lines := walks(1, 8, 400)):
        dendrite = "".join(f"{n} 3 {n} 0 0 1 {n - 1 if n > 500 else 1}\n" for n in range(500, 900))
        with Path(swc([line], f"cells/{number}.swc")).open("a") as file:
            file.write(dendrite)
    assert rfbm_hpc.fit("cells")[0].exponent == pytest.approx(rfbm_hpc.fit(swc(lines))[0].exponent)
    assert "marks no axon" in rfbm_hpc.fit(swc(lines, kind=0))[0].warnings[0]
    with pytest.raises(rfbm_hpc.InputError, match="give fibres the type 2"):
        rfbm_hpc.fit(swc(lines, kind=3))


def test_the_types_5_and_6_count_only_as_forks_and_ends_of_an_axon():
    axons = walks(1.2, 8, 400)
    (plain,) = rfbm_hpc.fit(swc(axons))
    nodes, other = np.loadtxt(swc(axons)), np.loadtxt(swc(walks(1.8, 8, 400), kind=6))
    nodes[400::401, 1] = 6  # the ends
    other[:, 0] += len(nodes)
    other[other[:, 6] > 0, 6] += len(nodes)
    np.savetxt("a.swc", np.vstack([nodes, other]))
    (fit,) = rfbm_hpc.fit("a.swc")
    assert (fit.measure, fit.exponent) == ("8 fibres", pytest.approx(plain.exponent, abs=1e-12))


@pytest.mark.parametrize(
    ("lines", "ends", "message"),
    [
        (lambda: walks(1, 1, 800), None, "an error over fibres needs 8"),
        (lambda: walks(1, 8, 4), None, "no room for a fit"),
        (lambda: walks(1, 8, 400), [1, 30], "within 10 nodes"),
        (lambda: np.abs(walks(1, 8, 800) % 20 - 10), None, "confined"),
        (
            lambda: walks(1, 8, 800) + np.outer(np.arange(801), [0.3, 0, 0]),
            [16, 400],
            "no single power",
        ),
    ],
)
def test_what_it_cannot_tell_is_said(lines, ends, message):
    assert message in " ".join(rfbm_hpc.fit(swc(lines()), range=ends)[0].warnings)


SMALL = (
    "# id type x y z radius parent\n1 1 0 0 0 1 -1\n2 2 1.5 0 0 1 1\n3 2 2 1 0 1 2\n4 2 9 1 3 1 2\n"
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no nodes"),
        (SMALL + "5 2 0 0\n", "4 values in line 6"),
        (SMALL.replace("1.5", "nan"), "'nan' in line 3"),
        (SMALL.replace("\n4 2", "\n3 2"), "id 3 in lines 4 and 5"),
        (SMALL.replace("3 1 2\n", "3 1 7\n"), "parent 7 in line 5"),
        (SMALL.replace("0 1 1\n", "0 1 3\n"), "its own ancestor"),
        ("1 1 0 0 0 1 -1\n", "no fibre"),
    ],
)
def test_a_damaged_file_is_refused_with_its_line(text, message):
    Path("a.swc").write_text(text)
    with pytest.raises(rfbm_hpc.InputError, match=f"a.swc: .*{message}"):
        rfbm_hpc.fit("a.swc")


@given(damaged(SMALL.encode()))
@settings(max_examples=200)
def test_any_file_gives_a_fit_or_a_clear_refusal(content):
    Path("a.swc").write_bytes(content)
    try:
        (fit,) = rfbm_hpc.fit("a.swc")
    except rfbm_hpc.InputError:
        return
    assert fit.warnings
