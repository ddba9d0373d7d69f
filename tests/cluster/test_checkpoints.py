"""A checkpoint holds what was finished, however a job ends, and its errors name their cause."""

import errno
import os
import sqlite3
import threading
import time
from pathlib import Path

import h5py
import pytest

import jaxtau as jt
from jaxtau.cli import main
from jaxtau.cluster import checkpoint as module
from jaxtau.cluster.checkpoint import Checkpoint, recording
from jaxtau.cluster.tasks import run_tasks
from jaxtau.errors import LostProcessError

HEADER = {"model": "m", "job": "j", "release": "0", "seed": 1}
PATH = Path("out.nc.checkpoint")
COMMAND = ["simulate", "sir", "-t", "250", "-n", "200", "--seed", "0", "-o", "out.nc"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recorded():
    checkpoint = Checkpoint(PATH, HEADER)
    checkpoint.close()
    return checkpoint.found


def interrupted(error=KeyboardInterrupt):
    with pytest.raises(error), recording(checkpoint := Checkpoint(PATH, HEADER)):
        for i in range(64):
            checkpoint.put(str(i), i)
        raise error


@pytest.mark.parametrize(
    "error",
    [
        LostProcessError,
        KeyboardInterrupt,
        MemoryError,
        SystemExit,
        ZeroDivisionError,
        jt.SimulationError,
    ],
)
def test_every_result_is_kept_on_every_kind_of_exit(error):
    interrupted(error)
    assert os.listdir() == [PATH.name] and recorded() == 64


def test_results_are_written_on_time_while_an_earlier_task_drags_on(monkeypatch):
    monkeypatch.setattr(module, "_INTERVAL", 0.05)
    seen = threading.Event()

    def work(i, *_):
        while i == 0 and not seen.is_set():
            time.sleep(0.01)
        return i

    def tick(_):
        if PATH.exists() and PATH.stat().st_size:
            with sqlite3.connect(PATH) as database:
                if database.execute("SELECT count(*) FROM results").fetchone() == (5,):
                    seen.set()
        if time.monotonic() > deadline:
            seen.set()
            pytest.fail("The finished tasks were not written.")

    deadline = time.monotonic() + 60
    with recording(Checkpoint(PATH, HEADER)):
        assert list(run_tasks(6, work, lambda i: i, 2, tick)) == list(range(6))
    assert not os.listdir()


def test_a_second_job_on_one_checkpoint_is_told_so(capsys):
    with recording(Checkpoint(PATH, HEADER)):
        assert main(COMMAND) == 1 and "locked by another running job" in capsys.readouterr().err
    assert main(COMMAND) == 0


def test_no_message_advises_deleting_a_good_checkpoint(monkeypatch):
    interrupted()
    monkeypatch.setattr(Checkpoint, "_connect", lambda self: sqlite3.connect(self.path, timeout=0))
    other = sqlite3.connect(PATH)
    other.execute("BEGIN EXCLUSIVE")
    with pytest.raises(OSError, match="locked by another program") as locked:
        Checkpoint(PATH, HEADER)
    other.close()
    with pytest.raises(jt.InputError, match="different job") as different:
        Checkpoint(PATH, HEADER | {"job": "other"})
    assert "delete" not in f"{locked.value} {different.value}".lower() and recorded() == 64
    PATH.write_text("Notes, and no database, though long enough to be taken for one. " * 4)
    with pytest.raises(jt.InputError, match="not a checkpoint"):
        Checkpoint(PATH, HEADER)


def test_another_release_is_no_obstacle():
    interrupted()
    later = Checkpoint(PATH, HEADER | {"release": "9", "seed": 2})
    assert later.get("7") == 7 and later.header["seed"] == 1
    later.close()


def test_a_job_that_failed_does_not_block_its_correction(capsys):
    interrupted(jt.SimulationError)
    assert main(COMMAND) == 0 and "redone" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["out.nc", "out.nc.checkpoint.old"]


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (
            OSError("Unable to create file (unable to lock file, errno = 37)"),
            "HDF5_USE_FILE_LOCKING",
        ),
        (BlockingIOError(errno.EAGAIN, "Unable to create file"), "could not lock"),
        (RuntimeError("file write failed: errno = 28"), "disk space"),
        (OSError(errno.EIO, "bad"), "Input/output"),
    ],
)
def test_an_hdf5_error_names_its_own_cause(error, advice, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(h5py, "File", fail)
    with pytest.raises(OSError, match=advice) as caught:
        jt.simulate(jt.example("sir"), 1.0, 200).save("out.nc")
    assert ("disk space" in str(caught.value)) == (advice == "disk space")
