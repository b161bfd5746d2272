"""Runs on two hosts that talk over TCP, of which one dies in the middle of a checkpoint.

A host is a network namespace, and each command on it gets the host's name and boot id, and a
/dev/shm of its own. The hosts share the file system, as the nodes of a cluster do.
"""

import contextlib
import json
import os
import signal
import subprocess
import time
import uuid

import h5py
import numpy as np
import pytest
from PIL import Image

from restarts import wait_for
from rfbm_hpc import open_result
from support import ENVIRONMENT, assert_same_bits, datasets, deck, save

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("conda")]

LINK, ADDRESSES = "link0", ("10.0.0.1", "10.0.0.2")
# MPICH's launcher calls this in place of ssh, with options, then the host, and then a command.
LOG_IN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec {prefix}$host unshare --uts --ipc --mount sh -c "
    hostname $host && mount -t tmpfs none /dev/shm &&
    mount --bind {folder}/$host /proc/sys/kernel/random/boot_id && $*"
"""
# The last rank stops for good while it writes its part of a checkpoint, once an earlier one exists.
HALTING = """
import os, pathlib, time
from rfbm_hpc.cli import main
from rfbm_hpc.engine.local_ensemble import LocalEnsemble
from rfbm_hpc.store.collective import DatasetWriter

put, advance = DatasetWriter.put, LocalEnsemble.advance
def put_or_halt(*arguments, **options):
    if os.environ["PMI_RANK"] == "3" and os.path.exists("d.h5"):
        pathlib.Path("halted").touch()
        time.sleep(600)
    return put(*arguments, **options)
DatasetWriter.put = put_or_halt
LocalEnsemble.advance = lambda ensemble: (time.sleep(0.1), advance(ensemble))
main()
"""
# The dead run's lease is on another host, so it must be watched. The usual half minute is cut short.
CONTINUING = """
from rfbm_hpc.cli import main
from rfbm_hpc.store import lease
lease.STALE_SECONDS = 3
main()
"""
INTERACTION = {"strength": 0.1, "width": 0.5, "group": 4}
DECKS = {
    "mask": deck(
        24,
        2**17,
        domain={"shape": "mask", "file": "ring.png"},  # large enough to be kept in shared memory
        noise={"sigma": 2},
        measure={"grid": {"batches": 2}},
    ),
    "target error": deck(10**4, 2**17, measure={"wall_distance": {"target_error": 0.01}}),
    "interaction": deck(
        32, 2**16, 0.7, {"shape": "free"}, interaction=INTERACTION, measure={"moments": {}}
    ),
}


def ip(*arguments):
    return subprocess.check_output(["ip", *arguments], text=True)


class Hosts:
    def __init__(self, folder):
        self.prefix, self.log_in = f"rfbm-{os.getpid()}-", folder / "log-in"
        self.names = [self.prefix + address for address in ADDRESSES]
        self.log_in.write_text(LOG_IN.format(prefix=self.prefix, folder=folder))
        for address in ADDRESSES:
            (folder / address).write_text(f"{uuid.uuid4()}\n")
        self.log_in.chmod(0o755)

    def create(self):
        for name in self.names:
            ip("netns", "add", name)
        first, second = self.names
        ip("link", "add", LINK, "netns", first, "type", "veth", "peer", LINK, "netns", second)
        for name, address in zip(self.names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", LINK)
            for link in ("lo", LINK):
                ip("-n", name, "link", "set", link, "up")
        while any("state UP" not in ip("-n", name, "link", "show", LINK) for name in self.names):
            time.sleep(0.05)

    def command(self, install, ranks, *arguments):
        """Start ranks[host] ranks on each host, from the one named first. No word may have a space."""
        places = ",".join(f"{ADDRESSES[host]}:{count}" for host, count in ranks.items())
        words = [
            self.log_in,
            ADDRESSES[next(iter(ranks))],
            install.mpirun,
            "-genv",
            "UCX_NET_DEVICES",
            LINK,
        ]
        words += ["-launcher", "ssh", "-launcher-exec", self.log_in, "-iface", LINK]
        words += ["-hosts", places, "-n", sum(ranks.values()), install.python, *arguments]
        return [*map(str, words)]

    def kill(self, host):
        """Kill all processes of one host."""
        for pid in ip("netns", "pids", self.names[host]).split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)

    def bytes_to_first(self):
        (link,) = json.loads(ip("-n", self.names[0], "-json", "-stats", "link", "show", LINK))
        return link["stats64"]["rx"]["bytes"]


@pytest.fixture
def hosts(tmp_path_factory):
    hosts = Hosts(tmp_path_factory.mktemp("hosts"))
    try:
        hosts.create()
        yield hosts
    finally:
        for host, name in enumerate(hosts.names):
            hosts.kill(host)
            ip("netns", "delete", name)


@pytest.mark.parametrize("name", DECKS)
def test_a_run_survives_the_death_of_a_host(conda, hosts, tmp_path, name):
    radius = np.hypot(*np.ogrid[-300:300, -300:300])
    Image.fromarray((radius > 100) & (radius < 280)).save(tmp_path / "ring.png")
    save(DECKS[name], tmp_path / "d.toml")
    (tmp_path / "halting.py").write_text(HALTING)
    (tmp_path / "continuing.py").write_text(CONTINUING)
    conda("d.toml", "-o", "alone.h5", cwd=tmp_path)

    often = "--set=run.checkpoint_every=0.2s"
    command = hosts.command(conda, {0: 2, 1: 2}, "halting.py", "d.toml", often)
    with subprocess.Popen(
        command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            wait_for((tmp_path / "halted").exists, process)
            hosts.kill(1)
            assert process.wait(timeout=120) not in (0, 75)
        finally:
            hosts.kill(0)
    assert (tmp_path / "d.h5.writing").exists()
    with open_result(tmp_path / "d.h5") as checkpoint:
        assert 0 < checkpoint.fraction < 1

    before = hosts.bytes_to_first()
    done = conda.shell(hosts.command(conda, {1: 1, 0: 2}, "continuing.py", "d.toml"), cwd=tmp_path)
    assert "watching it" in done.stderr
    assert hosts.bytes_to_first() - before > (4 * radius.size if name == "mask" else 10**4)
    assert_same_bits(tmp_path / "d.h5", tmp_path / "alone.h5")
    history = json.loads(datasets(tmp_path / "d.h5", "/")["history"])
    assert [start["ranks"] for start in history][-2:] == [4, 3]
    with h5py.File(tmp_path / "d.h5") as file:
        assert file.attrs["hdf5_driver"] == "mpio"
    assert not list(tmp_path.glob("d.h5.*"))
