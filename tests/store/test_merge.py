import numpy as np
import pytest

from rfbm_hpc import InputError, open_result, run
from rfbm_hpc.store.merge import merge
from support import cli, deck, simulate

MEASURE = {"moments": {}, "grid": {}, "trajectories": {}}


def part(folder, seed, particles=40, alpha=1.6):
    tables = deck(particles, alpha=alpha, run={"seed": seed}, measure=MEASURE)
    return simulate(tables, folder / f"{seed}-{particles}.h5").path


def test_merging_adds_the_sums(tmp_path):
    paths = [part(tmp_path, 1, 2), part(tmp_path, 2, 100)]
    cli("merge", *paths, "--output", "all.h5", cwd=tmp_path)
    first, second, both = map(open_result, [*paths, tmp_path / "all.h5"])
    assert (both.state, both.settings["run"]["particles"]) == ("complete", 102)
    assert np.array_equal(
        both["grid"].batch_counts, first["grid"].batch_counts + second["grid"].batch_counts
    )
    weighted = (2 * first["moments"].mean_square + 100 * second["moments"].mean_square) / 102
    assert both["moments"].mean_square.values == pytest.approx(weighted.values, rel=1e-14)
    assert both["trajectories"].equals(first["trajectories"])


def test_what_cannot_be_merged_is_refused(tmp_path):
    one, two, both = part(tmp_path, 1), part(tmp_path, 2), tmp_path / "both.h5"
    merge([one, two], both, False, print)
    for paths, output, reason in [
        ([one, part(tmp_path, 1, 50)], "new.h5", "share particles"),
        ([both, two], "new.h5", "share particles"),
        ([one, part(tmp_path, 3, alpha=1.5)], "new.h5", "noise.alpha: 1.6 -> 1.5"),
        ([one, two], both, "exists"),
    ]:
        with pytest.raises(InputError, match=reason):
            merge(paths, tmp_path / output, False, print)
    with pytest.raises(InputError, match="exists"):
        merge([one, two], one, True, print)
    with pytest.raises(InputError, match="merged"):
        run(deck(200, measure=MEASURE), output=both)
    assert not (tmp_path / "new.h5").exists()


@pytest.mark.slow
def test_weighted_samples_are_merged_and_extended(tmp_path):
    def adaptive(name, steps=2**12, seed=1):
        tables = deck(4, steps, run={"seed": seed}, adaptive={}, measure={"grid": {}})
        return run(tables, output=tmp_path / name, quiet=True)

    parts = [adaptive("a.h5"), adaptive("b.h5", seed=2)]
    merge([result.path for result in parts], tmp_path / "both.h5", False, print)
    both = open_result(tmp_path / "both.h5")["grid"]
    assert both.samples == 8 * 2**11
    assert np.array_equal(both.counts, parts[0]["grid"].counts + parts[1]["grid"].counts)
    assert adaptive("a.h5", 2**13)["grid"].equals(adaptive("at_once.h5", 2**13)["grid"])
