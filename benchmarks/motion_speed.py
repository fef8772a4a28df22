"""`laminar-tools motion` beside `niimath -moco` and ANTsPy, on a simulated 184 × 184 × 50 series.

    python benchmarks/motion_speed.py [--volumes 60] [--data ../shared/data] [--keep DIR]

Both read gzipped NIfTI on two cores, and niimath is spared compressing its output.
Six simulated poses take turns, each time with new noise (tSNR 20). A peer is run if it is
installed. ANTsPy corrects the first six volumes only.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from motion_phantom import BRIGHTNESS, GREY, Slab, centred_grid, hemispheres, shares

from laminar_app.io.encoding import nifti_chunks
from laminar_app.io.transforms import itk_to_ras, read_itk_series
from laminar_app.simulation.scanner import from_array

POSES = 6
TOOL = "import sys; from laminar_app.cli.tools import main; sys.exit(main())"
WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
processor = used.ru_utime + used.ru_stime
print(f"{seconds:.1f} s, {processor:.1f} s of processor, {used.ru_maxrss // 1024} MB")
"""


def simulate(slab: Slab, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """(POSES, X, Y, Z) without noise, and their motions."""
    motions = slab.wander(POSES, 0, mm=0.15)
    if not (kept := folder / "clean.npy").is_file():
        grid = centred_grid(np.array(slab.shape) + 16, 0.8, slab.centre, slab.degrees)
        tissue = from_array(shares(slab.parts, grid) @ BRIGHTNESS, grid.affine)
        np.save(kept, list(slab.scanner().series(tissue, motions)))
    return np.load(kept), motions


def write_series(path: Path, slab: Slab, clean: np.ndarray, count: int) -> Path:
    def volumes():
        random = np.random.default_rng(0)
        for number in range(count):
            noise = GREY / 20 * random.standard_normal((2, *slab.shape), np.float32)
            yield np.hypot(clean[number % POSES] + noise[0], noise[1]).round().astype(np.int16)

    if not path.is_file():
        with path.open("wb") as file:
            file.writelines(nifti_chunks(volumes(), slab.grid, count, 2.0))
    return path


def timed(name: str, *command: object) -> None:
    """Through a small process, since a child's peak memory starts at its parent's."""
    figures = subprocess.check_output(
        [sys.executable, "-c", WATCHER, *map(str, command)], text=True
    )
    print(f"{name}: {figures.strip()}", flush=True)


def ants_poses(path: Path, folder: Path) -> np.ndarray:
    import ants

    image, start = ants.image_read(str(path)), time.process_time()
    result = ants.motion_correction(image, ants.slice_image(image, 3, 0), outprefix=f"{folder}/a")
    print(f"ANTsPy: {(time.process_time() - start) / (POSES - 1):.1f} s of processor a volume")
    found = [ants.read_transform(paths[0]) for paths in result["motion_parameters"]]
    return np.array(
        [
            itk_to_ras(t.parameters[:9].reshape(3, 3), t.parameters[9:], t.fixed_parameters)
            for t in found
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=int, default=60)
    parser.add_argument("--data", type=Path, help="Real anatomy; by default fsaverage5.")
    parser.add_argument("--keep", type=Path, help="Keep the simulated series here, and reuse it.")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    os.environ["OMP_NUM_THREADS"] = os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    slab = Slab(hemispheres(arguments.data), (184, 184, 50), (0, -0.1, 1), (10, 0, 0))
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), arguments.volumes
        (kept := arguments.keep or folder).mkdir(parents=True, exist_ok=True)
        clean, motions = simulate(slab, kept)
        paths = {
            n: write_series(kept / f"{n}.nii.gz", slab, clean, n)
            for n in (POSES, count // 2, count)
        }
        for n, path in paths.items():  # the first also compiles the kernels, if need be
            tool = (sys.executable, "-c", TOOL, "motion", "--image", path, "--out", folder)
            timed(f"laminar-tools motion, {n} volumes", *tool)
        if shutil.which("niimath"):
            peer = ("niimath", paths[count], "-gz", 0, "-moco", folder / "n.nii")
            timed(f"niimath -moco, {count} volumes", *peer)
        found = read_itk_series(next(folder.glob(f"{count}_from-orig*.txt")))
        errors = slab.errors(found, np.resize(motions, found.shape))
        print(f"laminar-tools motion: a mean error of {errors.mean():.4f} mm")
        if find_spec("ants"):
            errors = slab.errors(ants_poses(paths[POSES], folder), motions)
            print(f"ANTsPy: a mean error of {errors.mean():.4f} mm")


if __name__ == "__main__":
    main()
