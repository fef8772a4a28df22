import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import nibabel as nb

from laminar_app import __version__
from laminar_app.simulation.shells import Shell
from tests.studies import make_study

RUN = [sys.executable, str(Path(__file__).parents[2] / "run.py")]


def test_help_and_version_load_no_numerical_library():
    for flag, words in (("--help", "--layer-bounds"), ("--version", __version__)):
        result = subprocess.run(
            [RUN[0], "-X", "importtime", RUN[1], flag], capture_output=True, text=True, check=True
        )
        assert words in result.stdout
        assert not {"numpy", "numba", "pandas"} & set(result.stderr.split())


def test_short_help_fits_a_screen():
    lines = subprocess.check_output([*RUN, "-h"], text=True).splitlines()
    assert len(lines) <= 60
    assert max(map(len, lines)) <= 100
    assert "--layers" in "".join(lines)
    assert "--layer-bounds" not in "".join(lines)


def test_a_call_that_compiles_says_so_and_the_next_does_not(tmp_path):
    (tmp_path / "laminar_app_kernels.py").write_text(
        "from laminar_app.compute import kernel\n"
        "@kernel\ndef one():\n    return 1\n"
        "@kernel\ndef two():\n    return 2\n"
    )
    code = "import logging; logging.basicConfig(level=20); import laminar_app_kernels as k"
    command = [sys.executable, "-c", f"{code}; k.one(); k.two()"]
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}:{Path(RUN[1]).parent}"}
    for times in (1, 0):
        said = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert said.stderr.count("Compiling") == times


def test_layering_a_rim_again_loads_neither_the_compiler_nor_scipy_s_solvers(tmp_path):
    shape, affine = Shell().grid((0.4, 0.4, 0.4))
    rim = Shell().rim(shape, affine, filled=False).astype("int16")
    nb.Nifti1Image(rim, affine).to_filename(tmp_path / "rim.nii")
    code = "import sys, laminar_app.cli.tools as t; assert not t.main(); print(*sys.modules)"
    command = [sys.executable, "-c", code, "layers", "--rim", "rim.nii", "--out", "."]
    environment = os.environ | {"PYTHONPATH": str(Path(RUN[1]).parent)}
    for _ in range(2):
        loaded = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()
    assert "numba" in loaded
    assert not {"numba.np.linalg", "scipy.linalg", "scipy.sparse", "pandas"} & set(loaded)


def test_bars_on_a_terminal_and_plain_lines_in_a_log(tmp_path):
    study = make_study(tmp_path / "in")
    command = [
        *RUN,
        study.root,
        tmp_path / "out",
        "participant",
        "--registration",
        "none",
        "--no-report",
    ]
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert "━" in shown.decode()

    piped = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    for text in (piped, (tmp_path / "out/logs/sub-01.log").read_text()):
        assert "sub-01_task-a: timecourses" in text
        assert "\x1b" not in text
