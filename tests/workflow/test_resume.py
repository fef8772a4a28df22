"""A second run redoes exactly what has changed, and no fault leaves a wrong or partial result."""

import errno
import re
import signal
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from laminar_app import Settings
from laminar_app.io import store
from laminar_app.io.dataset import Dataset
from laminar_app.io.derivatives import Derivatives
from laminar_app.io.images import Image
from laminar_app.io.series_copy import SeriesCopy
from laminar_app.workflow.engine import series
from laminar_app.workflow.engine.participant import Participant
from laminar_app.workflow.engine.progress import Progress
from laminar_app.workflow.engine.series import SeriesReader
from laminar_app.workflow.stages.layers import Layering
from laminar_app.workflow.stages.registration import Register
from tests import studies
from tests.studies import app, make_study

EVERYTHING = ["mean", "registration", "layers", "regions", "timecourses"]


@pytest.fixture
def study(tmp_path):
    return make_study(tmp_path / "in")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def results(out):
    return {p.relative_to(out): p.read_bytes() for p in out.glob("sub-*/**/sub-*_*") if p.is_file()}


def stamps(out):
    return {
        p: (p.stat().st_ino, p.stat().st_mtime_ns)
        for p in out.rglob("*")
        if p.is_file() and p.suffix not in (".log", ".lock")
    }


def redone(capsys):
    """Each stage that ran, and why."""
    return dict(re.findall(r"sub-\S+: (\w+) \((.*)\)\n", capsys.readouterr().err))


@pytest.fixture
def undisturbed(study, tmp_path, capsys):
    assert app(study, tmp_path / "undisturbed") == 0
    capsys.readouterr()
    return results(tmp_path / "undisturbed")


def test_a_second_run_touches_nothing(study, out, capsys):
    assert app(study, out, report=True) == 0
    assert list(redone(capsys))[:5] == EVERYTHING
    before = stamps(out)
    assert app(study, out, report=True) == 0
    assert redone(capsys) == {}
    assert stamps(out) == before


@pytest.mark.parametrize(
    ("options", "first", "cause"),
    [
        (["--roi", "top"], "regions", "--roi"),
        (["--layers", "2"], "layers", "--layers"),
        (["--gls-fwhm", "1"], "timecourses", "--gls-fwhm"),
        (["--registration", "linear"], "registration", "--registration"),
    ],
)
def test_a_changed_option_redoes_what_depends_on_it(study, out, capsys, options, first, cause):
    app(study, out)
    capsys.readouterr()
    assert app(study, out, *options) == 0
    stages = redone(capsys)
    assert list(stages) == EVERYTHING[EVERYTHING.index(first) :]
    assert cause in stages[first]


def test_a_changed_input_redoes_what_depends_on_it(study, out, capsys):
    app(study, out, "--roi", "top")
    capsys.readouterr()
    study.add_label("01", "R", "top", np.arange(900))
    app(study, out, "--roi", "top")
    assert redone(capsys) == {
        "regions": "the region files changed",
        "timecourses": "the result of regions changed",
    }
    studies.add_run(study, series=studies.render(studies.signals(seed=9)))
    app(study, out, "--roi", "top")
    assert list(redone(capsys)) == EVERYTHING
    np.testing.assert_allclose(
        studies.table(out, "*timeseries.tsv").iloc[:, :5], studies.signals(seed=9), atol=4
    )


def test_a_deleted_or_altered_output_is_restored(study, out, undisturbed, capsys):
    app(study, out)
    capsys.readouterr()
    next(out.rglob("*probseg.nii.gz")).unlink()
    next(out.rglob("*timeseries.tsv")).write_text("0")
    assert app(study, out) == 0
    assert list(redone(capsys)) == ["layers", "timecourses"]
    assert results(out) == undisturbed


def test_a_time_course_does_not_outlive_its_region(study, out):
    app(study, out, "--roi", "cap")
    assert list(out.rglob("*timeseries.tsv"))
    study.add_label("01", "L", "cap", np.array([7]))
    app(study, out, "--roi", "cap")
    assert not list(out.rglob("*timeseries*"))


def test_results_of_earlier_settings_are_kept_and_pointed_out(study, out, capsys):
    app(study, out, "--roi", "cap")
    app(study, out, "--roi", "top")
    assert "earlier settings" not in capsys.readouterr().err
    app(study, out, "--roi", "cap", "--layers", 2)
    assert re.search("earlier settings remain, such as .*seg-top", capsys.readouterr().err)
    assert len(list(out.rglob("*timeseries.tsv"))) == 2


def test_output_folders_share_a_work_folder(study, tmp_path, capsys):
    for name, layers in (("a", 2), ("b", 4)):
        capsys.readouterr()
        assert app(study, tmp_path / name, "-w", tmp_path / "work", "--layers", layers, "-v") == 0
    assert re.findall(r"(\w+) took", capsys.readouterr().err) == EVERYTHING[2:]
    assert len(list((tmp_path / "b").rglob("*.surf.gii"))) == 4


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[: len(raw) // 2], lambda raw: raw[:300] + b"\x01\x02\x03" + raw[303:]],
)
def test_a_corrupt_cache_is_made_again(study, out, undisturbed, damage):
    app(study, out, "--gls-fwhm", 1)
    for path in (out / ".work").glob("sub-01/*"):
        path.write_bytes(damage(path.read_bytes()))
    assert app(study, out) == 0
    assert results(out) == undisturbed


KILLED_AT_A_RENAME = """
import os, signal, sys
from laminar_app.cli.app import main

def replace(source, target, replace=os.replace):
    if sys.argv[1] in os.path.basename(target):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = replace
main(sys.argv[2:])
"""


@pytest.mark.parametrize("moment", [".registration.", "pial.surf.gii", "timeseries.tsv"])
def test_a_killed_job_leaves_no_partial_file_and_no_lock(study, out, undisturbed, moment):
    arguments = [moment, study.root, out, "participant", "--registration", "none", "--no-report"]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AT_A_RENAME, *arguments], capture_output=True, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    assert list(out.rglob(".partial*"))
    assert results(out).items() < undisturbed.items()
    assert app(study, out) == 0
    assert results(out) == undisturbed
    assert not list(out.rglob(".partial*"))


@pytest.mark.parametrize("room", [2, 6, 12, 24])
def test_a_full_disk(study, out, undisturbed, monkeypatch, capsys, room):
    """After `room` files, every write goes to /dev/full."""
    opened, real_open = Counter(), Path.open

    def filling(path, mode="r", *more, **named):
        if "w" in mode:
            opened["files"] += 1
            if opened["files"] > room:
                real_open(path, mode).close()
                path = Path("/dev/full")
        return real_open(path, mode, *more, **named)

    if not Path("/dev/full").exists():
        pytest.skip("needs /dev/full")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", filling)
        assert app(study, out) == 74
    assert "No space left on device" in capsys.readouterr().err
    assert results(out).items() < undisturbed.items()
    assert app(study, out) == 0
    assert results(out) == undisturbed


def test_a_truncated_series_then_the_whole_one(study, out, undisturbed):
    (bold,) = study.root.rglob("*preproc_bold.nii.gz")
    whole = bold.read_bytes()
    bold.write_bytes(whole[:-20_000])
    assert app(study, out) == 65
    assert results(out) == {}
    bold.write_bytes(whole)
    assert app(study, out) == 0
    assert results(out) == undisturbed


def test_a_second_job_on_the_same_participant_waits(study, out, undisturbed):
    codes = []
    job = threading.Thread(target=lambda: codes.append(app(study, out)))
    with Derivatives(out).lock("sub-01"):
        job.start()
        job.join(2)
        assert job.is_alive()
        assert results(out) == {}
    job.join()
    assert (codes, results(out)) == ([0], undisturbed)


def test_many_jobs_write_into_one_folder(tmp_path, out):
    study = make_study(tmp_path / "in", ["sub-01_task-a", "sub-02_task-a"])
    command = [
        sys.executable,
        Path(__file__).parents[2] / "run.py",
        study.root,
        out,
        "participant",
        "--no-report",
        "--registration",
        "none",
    ]
    jobs = [
        subprocess.Popen([*command, "--participant-label", label]) for label in ("01", "02", "01")
    ]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    app(study, tmp_path / "alone")
    assert results(out) == results(tmp_path / "alone")
    assert (out / ".bidsignore").read_text() == (tmp_path / "alone/.bidsignore").read_text()


def test_results_do_not_depend_on_the_number_of_cores(tmp_path):
    study = make_study(tmp_path / "in", ["sub-01_task-a_run-1", "sub-01_task-a_run-2"])
    for cores in (1, 5):
        assert app(study, tmp_path / str(cores), "--nprocs", cores, registration=None) == 0
    assert results(tmp_path / "1") == results(tmp_path / "5")


@pytest.mark.parametrize(
    ("disk", "decompressions"), [("roomy", 1), ("small", 3), ("over quota", 3)]
)
def test_a_series_is_decompressed_once_where_there_is_room(
    study, tmp_path, monkeypatch, disk, decompressions
):
    (run,) = Participant(Dataset.find(study.root, Settings()), "01", Settings()).runs
    expected, read, blocks = np.concatenate(list(run.image.blocks())), [], Image.blocks
    monkeypatch.setattr(Image, "blocks", lambda image: read.append(image.path) or blocks(image))
    if disk == "small":
        monkeypatch.setattr(series, "_DISK_SHARE", 0)
    elif disk == "over quota":
        monkeypatch.setattr(SeriesCopy, "_write", lambda *_: False)
    reader = SeriesReader(Counter({run: 3}), tmp_path / "spool", Progress())
    for _ in range(3):
        np.testing.assert_array_equal(np.concatenate(list(reader.blocks(run))), expected)
        reader.release(run)
    assert read.count(run.bold) == decompressions
    assert not list(tmp_path.glob("spool/*"))


@pytest.mark.parametrize("in_the_cache", [False, True])
def test_a_step_starts_while_the_last_is_written_but_writes_nothing_if_that_fails(
    study, out, monkeypatch, capsys, in_the_cache
):
    layered, compute, save = threading.Event(), Layering.compute, store.save

    def layering(stage, job):
        layers = compute(stage, job)
        layered.set()
        return layers

    def failing(*_):
        assert layered.wait(120)
        raise OSError(errno.EIO, "the disk broke")

    monkeypatch.setattr(Layering, "compute", layering)
    if in_the_cache:
        monkeypatch.setattr(
            store, "save", lambda at, v: (failing if ".registration." in at.name else save)(at, v)
        )
    else:
        monkeypatch.setattr(Register, "write", failing)
    assert app(study, out, "--nprocs", 2) == 74
    assert "the disk broke" in capsys.readouterr().err
    assert {path.name.rpartition("_")[2].partition(".")[0] for path in results(out)} <= {
        "boldref",
        "mask",
    }
