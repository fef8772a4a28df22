"""Time and memory of whole calls of the app, beside nibabel merely loading the same series.

    python benchmarks/study.py [--data ../shared/data] [--keep DIR] [PART ...]

The parts are `throughput`, `brain`, `length` and `start`.
The series are simulated on the real anatomy of s1. They need 8 GB of disk.
Three figures in a row are the least, the median and the most of five calls.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import nibabel as nb
import numpy as np
from isal import igzip

from laminar_app import Settings
from laminar_app.io.dataset import Dataset
from laminar_app.simulation.layout import Study, rigid, write_json
from laminar_app.simulation.rays import inside_share
from laminar_app.workflow.engine.participant import Participant

SHAPE, VOXEL_SIZE, VOLUMES = (162, 60, 105), 0.8, 150
BRAIN = (190, 220, 165)
TURNS = 5
SIDECAR = {"TaskName": "a", "RepetitionTime": 2.0, "PhaseEncodingDirection": "j"}
# What a raw sidecar must say besides, for each voxel model to be the default.
VOXEL_MODELS = {"box": {}, "scanner": {"MRAcquisitionType": "3D", "TotalReadoutTime": 0.04}}
APP = [sys.executable, str(Path(__file__).parents[1] / "run.py")]
LOAD = "import sys, nibabel, numpy\nfor p in sys.argv[1:]: numpy.asarray(nibabel.load(p).dataobj)"


def mean_image(s1: Path, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """An oblique occipital slab, or the whole brain: T2*-like, and distorted by about 1 mm."""
    cortex = Participant(Dataset.find(s1, Settings()), "01", Settings()).anatomy(None).cortex
    shape, centre = BRAIN, (cortex.pial.min(axis=0) + cortex.pial.max(axis=0)) / 2
    if not whole:
        back = cortex.white[:, 1] < cortex.white[:, 1].min() + 40
        shape, centre = SHAPE, cortex.white[back].mean(axis=0)
    corner = rigid([0, 0, 0], -VOXEL_SIZE * np.array(shape) / 2) @ np.diag([VOXEL_SIZE] * 3 + [1])
    affine = rigid([12, 3, -4], centre) @ corner
    image = np.full(shape, 1200.0)
    for points, step in ((cortex.pial, 200), (cortex.white, 220)):
        shift = 1.5 * np.sin(points[:, :1] / 21 + points[:, 2:] / 17) * affine[:3, 1] / VOXEL_SIZE
        image -= step * inside_share(points + shift, cortex.faces, shape, affine).clip(0, 1)
    return image.astype(np.float32), affine


def simulate(s1: Path, root: Path, runs: int, volumes: int, whole: bool = False) -> list[Path]:
    study, pattern = Study(root), "derivatives/fmriprep/sub-01/func/*_bold.nii.gz"
    if not (root / "README").exists():
        shutil.copytree(
            s1,
            root,
            ignore=shutil.ignore_patterns("func"),
            copy_function=shutil.copyfile,
            dirs_exist_ok=True,
        )
        for folder, _, _ in os.walk(root):
            Path(folder).chmod(0o755)
        image, affine = mean_image(s1, whole)
        for run in range(1, runs + 1):
            path = study.add_run(
                f"sub-01_task-a_run-{run}", image[..., None], affine, np.eye(4), SIDECAR
            )
            header, random = nb.load(path).header, np.random.default_rng(run)
            header.set_data_shape((*image.shape, volumes))
            header.set_data_offset(352)
            with igzip.open(path, "wb", compresslevel=1) as file:
                file.write(header.binaryblock + bytes(4))
                for _ in range(volumes):
                    file.write(
                        (image.T + 30 * random.standard_normal(image.T.shape, np.float32)).tobytes()
                    )
        (root / "README").write_text("Simulated.\n")
    return sorted(root.glob(pattern))


def measure(command: list) -> tuple[float, float]:
    """Seconds, and peak resident MB."""
    start = time.perf_counter()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(log.read().decode())
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def analyse(
    root: Path, options: str = "--roi V1 V2 V3 --no-report", model: str = "box"
) -> tuple[float, float]:
    for sidecar in root.glob("sub-01/func/*_bold.json"):
        write_json(sidecar, SIDECAR | VOXEL_MODELS[model])
    with tempfile.TemporaryDirectory(dir=root.parent) as out:
        return measure([*APP, root, out, "participant", "--nprocs", "2", *options.split()])


def summary(measures: list[tuple[float, float]]) -> str:
    seconds, megabytes = np.transpose(measures)
    least, median, most = np.percentile(seconds, [0, 50, 100])
    return f"{least:.1f}, {median:.1f}, {most:.1f} s, {np.median(megabytes):.0f} MB"


def throughput(s1: Path, folder: Path) -> None:
    paths = simulate(s1, folder / "four", 4, VOLUMES)
    analyse(folder / "four", model="scanner")  # compiles, and fills the page cache for both
    loads, calls = [], {model: [] for model in VOXEL_MODELS}
    for _ in range(TURNS):
        loads.append(measure([sys.executable, "-c", LOAD, *paths]))
        for model, measures in calls.items():
            measures.append(analyse(folder / "four", model=model))
    print(f"four runs, nibabel: {summary(loads)}")
    for model, measures in calls.items():
        ratios = np.percentile(np.divide(measures, loads)[:, 0], [0, 50, 100]).round(2)
        print(f"four runs, {model}: {summary(measures)}; over nibabel's time: {ratios}")


def brain(s1: Path, folder: Path) -> None:
    simulate(s1, folder / "brain", 1, 20, whole=True)
    for options, model in product(("--roi V1 V2 V3", "--roi cortex"), VOXEL_MODELS):
        calls = [analyse(folder / "brain", options, model) for _ in range(TURNS)]
        print(f"a whole brain with its report, {options}, {model}: {summary(calls)}")


def length(s1: Path, folder: Path) -> None:
    for volumes in (VOLUMES, 10 * VOLUMES):
        simulate(s1, folder / str(volumes), 1, volumes)
        seconds, megabytes = analyse(folder / str(volumes))
        print(f"one run of {volumes} volumes: {seconds:.1f} s, {megabytes:.0f} MB")


def start(s1: Path, folder: Path) -> None:
    root = folder / "thousand"
    files = [path.relative_to(s1) for path in s1.rglob("*") if path.is_file()]
    for number in range(1, 1001) if not root.exists() else ():
        for name in files:
            link = root / str(name).replace("sub-01", f"sub-{number:04}")
            link.parent.mkdir(parents=True, exist_ok=True)
            if not link.exists():
                link.symlink_to(s1 / name)
    one = [
        root,
        folder / "none",
        "participant",
        "--participant-label",
        "0500",
        "--roi",
        "V1",
        "--dry-run",
    ]
    for name, arguments in (("checking one participant of 1,000", one), ("--help", ["--help"])):
        print(f"{name}: {min(measure([*APP, *arguments])[0] for _ in range(3)):.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (throughput, brain, length, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--keep", type=Path, help="A folder that keeps the simulated data.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.parts:
            parts[name](arguments.data.resolve() / "s1", arguments.keep or Path(scratch))


if __name__ == "__main__":
    main()
