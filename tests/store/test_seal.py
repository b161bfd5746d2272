"""Other programs may add to a result, but not change what is ours."""

import contextlib
import ctypes
import errno
import platform
import shutil
import struct

import h5py
import numpy as np
import pytest
import xarray
from click.testing import CliRunner

import rfbm_hpc
from rfbm_hpc import InputError
from rfbm_hpc.cli import program
from rfbm_hpc.engine.checkpointer import Checkpointer
from rfbm_hpc.store import integrity
from rfbm_hpc.store.merge import merge
from rfbm_hpc.store.stored import Stored
from support import ROOT, assert_same_bits, cli, datasets, deck, save, simulate

RELEASE = ROOT / "tests" / "fixtures" / "release_1"
DECK = RELEASE / "circulant.toml"
MORE = {"run.particles": 80}
pytestmark = pytest.mark.filterwarnings("ignore:.*no checksum")


@pytest.fixture(params=["format 1", "this format"])
def path(request, tmp_path):
    if request.param == "format 1":
        shutil.copy(RELEASE / "complete" / "circulant.h5", tmp_path / "run.h5")
    else:
        simulate(DECK, tmp_path / "run.h5").close()
    return tmp_path / "run.h5"


def export(path, *options):
    with contextlib.chdir(path.parent):
        arguments = ["export", path.name, *options]
        CliRunner().invoke(program, arguments, standalone_mode=False, catch_exceptions=False)


def annotate(path):
    with h5py.File(path, "r+") as file:
        file.attrs["why"] = "for Müller's talk"
        file["measure/grid"].attrs["good"] = [1, 2]
        file["measure/grid/counts"].attrs["unit"] = np.bytes_("1")
        file["measure/grid/smooth"] = np.arange(16.0)
        file["measure/grid/smooth"].dims[0].attach_scale(file["measure/grid/x"])
        file["measure/mine/deep/values"] = [3, 4]
        file["inputs/readme"] = "text"
        file["shortcut"] = h5py.SoftLink("/measure/grid")
        file["elsewhere"] = h5py.ExternalLink("absent.h5", "/")


def assert_annotated(path):
    with h5py.File(path) as file:
        assert file.attrs["why"] == "for Müller's talk"
        assert file["measure/grid"].attrs["good"].tolist() == [1, 2]
        assert file["measure/grid/counts"].attrs["unit"] == b"1"
        assert file["measure/grid/smooth"].dims[0][0].name == "/measure/grid/x"
        assert file["measure/mine/deep/values"][()].tolist() == [3, 4]
        assert file["inputs/readme"][()] == b"text"
        assert file["shortcut/smooth"][3] == 3
        assert file.get("elsewhere", getlink=True).filename == "absent.h5"


def test_a_file_that_was_only_opened_continues(path):
    h5py.File(path, "r+").close()
    before = path.read_bytes()
    rfbm_hpc.run(DECK, output=path, quiet=True)
    assert path.read_bytes() == before
    rfbm_hpc.run(DECK, output=path, overrides=MORE, quiet=True)
    assert_same_bits(path, simulate(DECK, path.with_name("all.h5"), settings=MORE.items()).path)


def test_notes_stay_through_every_later_checkpoint(path):
    annotate(path)
    assert "smooth" not in rfbm_hpc.open_result(path)["grid"]
    for particles in (76, 80):
        result = rfbm_hpc.run(DECK, output=path, overrides={"run.particles": particles}, quiet=True)
        assert_annotated(path)
    at_once = simulate(DECK, settings=MORE.items())
    assert all(result[name].equals(at_once[name]) for name in at_once)
    with h5py.File(path, "r+") as file:  # they stay the user's
        file["measure/grid/smooth"][0] = 7
        del file.attrs["why"]
    Stored(path).close()


@pytest.mark.slow
def test_an_annotated_file_is_analysed_and_merged(path):
    before = rfbm_hpc.fit(path, "wall_distance")[0].exponent
    annotate(path)
    assert rfbm_hpc.fit(path, "wall_distance")[0].exponent == before
    assert {"grid", "moments"} <= set(rfbm_hpc.plot(path))
    export(path, "--measure", "grid")
    assert list(path.parent.rglob("*grid*"))
    parts = [path, RELEASE / "second_seed" / "circulant.h5"]
    assert merge(parts, path.with_name("both.h5"), False, print) == 144


def test_notes_added_while_the_run_goes_on_are_kept(tmp_path, monkeypatch):
    path, publish = tmp_path / "run.h5", Checkpointer.publish

    def then_annotate(checkpointer, complete, progressed):
        publish(checkpointer, complete, progressed)
        if not progressed:
            annotate(path)

    monkeypatch.setattr(Checkpointer, "publish", then_annotate)
    assert rfbm_hpc.run(DECK, output=path, walltime="1h", quiet=True).state == "complete"
    assert_annotated(path)


@pytest.mark.parametrize(
    "name",
    [
        "measure/grid/batch_counts",
        "measure/grid/counts",
        "measure/wall_distance/batch_samples",
        "restart/lots",
    ],
)
def test_a_flipped_bit_in_an_annotated_file_is_caught(path, name):
    annotate(path)
    with h5py.File(path) as file:
        offset = file[name].id.get_offset() + 8
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        rfbm_hpc.run(DECK, output=path, overrides=MORE)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    "path",
    sorted(RELEASE.glob("[pm]*/**/*.h5")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_every_kind_of_format_1_file_passes_without_its_trailer(path, tmp_path):
    h5py.File(copy := shutil.copy(path, tmp_path), "r+").close()
    with Stored(copy) as stored:
        assert "no checksum" in stored.doubts[0]
        assert len(stored.notes().own_paths) == 1 + len(all_paths(stored.file))


def all_paths(file):
    paths = []
    file.visit(paths.append)
    return paths


@pytest.mark.slow
def test_every_number_of_ours_is_covered(tmp_path):
    good, bad = (
        simulate(deck(noise={"method": "stream"}), tmp_path / "a.h5").path,
        tmp_path / "b.h5",
    )
    numbers = {k: v for k, v in datasets(good, "/").items() if np.asarray(v).dtype.kind in "if"}
    assert "restart/positions" in numbers
    for name, values in numbers.items():
        with h5py.File(shutil.copy(good, bad), "r+") as file:
            changed = np.array(values)
            changed.reshape(-1).view(np.uint64)[-1] ^= np.uint64(1)
            file[name][()] = changed
        with pytest.raises(InputError, match=f"damaged: /{name} "):
            rfbm_hpc.open_result(bad)
    with h5py.File(shutil.copy(good, bad), "r+") as file:
        file.attrs["noise_version"] = 1
    with pytest.raises(InputError, match="damaged"):
        rfbm_hpc.open_result(bad)


def test_checksums_do_not_depend_on_how_the_values_are_stored(tmp_path, monkeypatch):
    simulate(DECK, path := tmp_path / "run.h5").close()
    with h5py.File(path, "r+") as file:
        values = file.pop(name := "measure/moments/batch_digits")[()]
        file.create_dataset(name, data=values, dtype=">i8", chunks=(1, 2, 1, 5), compression="gzip")
    monkeypatch.setattr(integrity, "_CELLS_AT_ONCE", 50)
    assert rfbm_hpc.run(DECK, output=path, overrides=MORE, quiet=True).state == "complete"


def test_a_deleted_measurement_is_named_and_the_rest_are_read(path):
    with h5py.File(path, "r+") as file:
        del file["measure/wall_distance"]
    with pytest.warns(UserWarning, match="lacks /measure/wall_distance"):
        result = rfbm_hpc.open_result(path)
    assert isinstance(result["grid"], xarray.Dataset)
    for attempt in (lambda: result["wall_distance"], lambda: rfbm_hpc.run(DECK, output=path)):
        with pytest.raises(InputError, match="lacks /measure/wall_distance"):
            attempt()


@pytest.mark.slow
@pytest.mark.parametrize("deleted", ["wall_distance", "moments/batch_samples"])
@pytest.mark.filterwarnings("ignore:.*lacks")
def test_a_deleted_measurement_is_a_clear_error_of_each_verb(path, deleted):
    with h5py.File(path, "r+") as file:
        del file[f"measure/{deleted}"]
    for attempt in (rfbm_hpc.fit, rfbm_hpc.plot, export):
        with pytest.raises(InputError, match=f"lacks /measure/{deleted}"):
            attempt(path)
    assert "grid" in rfbm_hpc.plot(path, "grid")


def without_fallocate():
    """The kernel answers this process as NFS 3 would, so that glibc's own emulation runs."""
    number = {"x86_64": 285, "aarch64": 47, "ppc64le": 309}[platform.machine()]
    load_number, jump_if_equal, answer = 0x20, 0x15, 0x06
    rules = [
        (load_number, 0, 0, 0),
        (jump_if_equal, 0, 1, number),
        (answer, 0, 0, 0x50000 | errno.EOPNOTSUPP),
        (answer, 0, 0, 0x7FFF0000),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
    program = struct.pack("HP", len(rules), ctypes.addressof(code))
    no_new_privileges, set_seccomp, libc = 38, 22, ctypes.CDLL(None)
    assert libc.prctl(no_new_privileges, 1, 0, 0, 0) == 0
    assert libc.prctl(set_seccomp, 2, program, 0, 0) == 0


@pytest.mark.slow
def test_a_file_system_without_fallocate_takes_results(tmp_path):
    cli(save(deck(), tmp_path / "run.toml"), cwd=tmp_path, preexec_fn=without_fallocate)
    assert_same_bits(tmp_path / "run.h5", simulate(deck(), tmp_path / "plain.h5").path)
