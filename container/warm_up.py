"""Compile the kernels into the installed package, by running the app on simulated data.

From the checkout: python -m container.warm_up

Every analysis and every choice of method is tried, so a new one is taken in by itself.
A kernel that is missed costs its user a compilation, and is listed at the end.
"""

import importlib
import io
import os
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from laminar_app import environment
from laminar_app.cli import tools

# Every run here has this on its command line, unless it is the option being tried.
USUAL = {"--roi": ["top"], "--registration": ["none"], "--no-report": []}


def main() -> int:
    if environment.runs_portable_kernels():
        os.environ["NUMBA_CPU_NAME"] = environment.PORTABLE_CPU
    environment.prepare_environment()  # before anything imports numba
    from laminar_app.cli import app

    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if code := quietly(tools.main, ["demo", folder / "demo", "--participants", 2]):
            return code
        study = write_study(folder / "study")
        calls = [
            (app.main, [study, folder / f"out{number}", level, *options])
            for number, options in enumerate(app_options(folder))
            for level in ("participant", "group")
        ]
        calls += [(tools.main, words) for words in tool_commands(folder)]
        for program, words in calls:
            quietly(program, words)
    print("Kernels left to compile on first use:", ", ".join(uncompiled()) or "none")
    return 0


def quietly(program: Callable[[list[str]], int], words: list) -> int:
    """Run a command, and show what it said only if it fails."""
    with redirect_stdout(io.StringIO()) as said, redirect_stderr(said):
        code = program([str(word) for word in words])
    if code:
        print("Warm-up failed for:", *words, f"\n{said.getvalue()}")
    return code


def write_study(root: Path) -> Path:
    """A participant with two runs of a block design, and an inversion-recovery series."""
    import numpy as np
    import pandas as pd

    from laminar_app.simulation.inversion import inversion_series, write_series
    from laminar_app.simulation.layout import Study, write_nifti
    from tests import studies

    study, rng = Study(root), np.random.default_rng(0)
    study.describe()
    studies.add_anatomy(study)
    for hemi, (white, _, faces) in studies.hemispheres().items():
        centred = white - white.mean(axis=0)
        sphere = 100 * centred / np.linalg.norm(centred, axis=1, keepdims=True)
        study.add_surface("01", hemi, "sphere.reg", sphere, faces)
    wave = np.sin(2 * np.pi * (2.0 * np.arange(50) - 5) / 20)
    clean = studies.render(studies.BASELINE + np.outer(wave, [0, 15, 20, 25, 0]))
    names = ["on", "other"] * 2 + ["on"]
    events = pd.DataFrame({"onset": np.arange(0, 90, 20), "duration": 10, "trial_type": names})
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for run in (1, 2):
        series = clean + 5 * rng.standard_normal(clean.shape, np.float32)
        confounds = pd.DataFrame(0.01 * rng.standard_normal((50, 6)), columns=motion)
        studies.add_run(
            study, f"sub-01_task-a_run-{run}", series, events=events, confounds=confounds
        )

    t1w_affine = np.linalg.inv(studies.T1W_TO_BOLD) @ studies.AFFINE
    shares, times = np.concatenate([studies.fractions((0, 1))] * 2), np.linspace(0.05, 3, 16)
    coarse = shares[::2, ::2, ::2]
    t1 = np.broadcast_to([0.8, 1.3, 4.0], coarse.shape).reshape(-1, 3)
    recovery = inversion_series(coarse.reshape(-1, 3), t1, times, 200)
    write_series(
        root / "sub-01" / "anat" / "sub-01",
        recovery.T.reshape(*coarse.shape[:3], -1),
        t1w_affine @ np.diag([2, 2, 2, 1]),
        times,
    )
    rim = np.array([2, 3, 1], np.int16)[shares.argmax(axis=-1)]
    write_nifti(root.parent / "rim.nii.gz", rim, t1w_affine)
    top = np.indices(rim.shape)[2] > 0.7 * rim.shape[2]
    write_nifti(root.parent / "top.nii.gz", top.astype(np.uint8), t1w_affine)
    write_nifti(root.parent / "image.nii.gz", series[..., :3], t1w_affine)
    white, pial, faces = studies.hemispheres()["L"]
    for name, points in (("white", white), ("pial", pial)):
        write_gifti(root.parent / f"{name}.surf.gii", points, faces)
    return root


def write_gifti(path: Path, points, faces) -> None:
    from nibabel.gifti import GiftiDataArray, GiftiImage

    arrays = [(points.astype("float32"), "pointset"), (faces.astype("int32"), "triangle")]
    GiftiImage(darrays=[GiftiDataArray(*array) for array in arrays]).to_filename(path)


def app_options(folder: Path) -> Iterator[list]:
    from laminar_app.settings.describe import options_of
    from laminar_app.settings.model import Settings

    trials = [
        {option.flag: [choice]}
        for option in options_of(Settings)
        if option.name in ("registration", "layering", "depth", "method", "analysis")
        for choice in option.choices
        if choice not in (option.default if option.many else [option.default])
    ]
    trials += [
        {"--gls-fwhm": [1.5]},
        {"--localiser": ["on"], "--localiser-vertices": [200]},
        {"--roi": [folder / "rim.nii.gz"]},
    ]
    for trial in trials:
        yield [word for flag, values in (USUAL | trial).items() for word in (flag, *values)]


def tool_commands(folder: Path) -> Iterator[list]:
    image, rim = folder / "image.nii.gz", ["--rim", folder / "rim.nii.gz"]
    surfaces = ["--white", folder / "white.surf.gii", "--pial", folder / "pial.surf.gii"]
    yield ["register", "--image", image, *surfaces, "--out", folder / "fit"]
    yield ["motion", "--image", image, "--out", folder / "still"]
    yield ["layers", *rim, "--out", folder / "from-rim"]
    yield ["layers", *surfaces, "--grid", image, "--out", folder / "from-surfaces"]
    yield ["extract", "--image", image, *rim, "--out", folder / "profile.tsv"]
    yield ["smooth", "--image", image, *rim, "--fwhm", 2, "--out", folder / "smooth.nii.gz"]
    patch = ["--mask", folder / "top.nii.gz", "--image", image]
    yield ["flatten", *rim, *patch, "--out", folder / "flat-rim"]
    yield ["flatten", *surfaces, *patch, "--out", folder / "flat-surfaces"]


def uncompiled() -> list[str]:
    from numba.core.dispatcher import Dispatcher

    import laminar_app

    modules = pkgutil.walk_packages(laminar_app.__path__, "laminar_app.")
    return sorted(
        {
            f"{member.__module__.removeprefix('laminar_app.')}.{member.__name__}"
            for module in modules
            for member in vars(importlib.import_module(module.name)).values()
            if isinstance(member, Dispatcher)
            and not member.signatures
            and not member.targetoptions.get("forceinline")
        }
    )


if __name__ == "__main__":
    sys.exit(main())
