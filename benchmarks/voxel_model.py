"""The point-spread matrix that the app gives on images from the simulated scanner.

    python benchmarks/voxel_model.py acquisitions [--layers 6]
    python benchmarks/voxel_model.py resampled | errors | routes

The app is run on a study in fMRIPrep's layout, and is told only what a real sidecar says. Each
run has a volume at rest, one in which each tissue is brighter, and then volumes of noise. The
figure is the largest error of any entry in the layers' rows of the matrix.
"""

import argparse
import logging
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import fft, ndimage

from laminar_app.cli.app import main as app
from laminar_app.simulation.folded import FoldedCortex
from laminar_app.simulation.layout import Study, conformed, rigid, write_nifti
from laminar_app.simulation.scanner import Scanner
from laminar_app.simulation.scans import Scan

SCAN = Scan(FoldedCortex(radius=14, amplitude=1.6, folds=5, thickness=2.6))
SHAPE, AFFINE = SCAN.grid
DESIGNS = {"scanner": ["glm"], "box": ["glm", "interpolation"]}
POSES, STEP, NOISE = 24, 30.0, 30.0
READOUT = {"TotalReadoutTime": 0.045, "PartialFourier": 0.75}
DECAY = {"readout": 0.045, "partial_fourier": 0.75}


@dataclass(frozen=True)
class Case:
    """`after` is the preprocessing: "splines", "T1w", "upsampled", "smoothed" or none."""

    name: str
    scanner: dict
    sidecar: dict
    after: str = ""


ACQUISITIONS = [
    Case("k-space cut-off", {}, {}),
    Case("45 ms, 6/8, zero-filled", DECAY, READOUT),
    Case("45 ms, 6/8, conjugates", DECAY | {"zero_filled": False}, READOUT),
    Case("2D slices, 45 ms, 6/8", DECAY | {"slice_axis": 2}, READOUT | {"MRAcquisitionType": "2D"}),
    Case("45 ms, 6/8, motion and splines", DECAY, READOUT, "splines"),
]
RESAMPLED = [
    Case("45 ms, 6/8, in T1w space", DECAY, READOUT, "T1w"),
    Case("45 ms, 6/8, upsampled twofold", DECAY, READOUT, "upsampled"),
    Case("45 ms, 6/8, smoothed by 1 mm", DECAY, READOUT, "smoothed"),
]
MISPLACED = {
    "shift of 0.3 mm": {"shift": 0.3},
    "waves of 0.15 mm": {"waves": 0.15},
    "waves of 0.3 mm": {"waves": 0.3},
    **{f"other waves of 0.3 mm, {n}": {"waves": 0.3, "seed": 100 + n} for n in range(1, 6)},
}
WRONG_DECAY = [Case(f"T2* of {ms} ms", DECAY | {"t2star": ms / 1000}, READOUT) for ms in (19, 37)]


@cache
def tissues(count):
    def shares(points):
        number = np.ceil(SCAN.cortex.depth(points) * count).clip(0, count + 1).astype(int)
        return np.eye(count + 2, dtype="f4")[number]

    return shares


def baseline(count):
    return np.array([900, *np.full(count, 1000), 1150.0])


def corrected(case, volume, motion):
    """A volume after the case's preprocessing, and its affine."""
    if case.after == "smoothed":
        return ndimage.gaussian_filter(volume, 1 / 2.355 / SCAN.size), AFFINE
    if case.after == "upsampled":
        halves = rigid([0, 0, 0], [-0.25, -0.25, 0]) @ np.diag([0.5, 0.5, 1, 1])
        lines = fft.dctn(volume, axes=(0, 1))
        return 4 * fft.idctn(lines, s=2 * np.array(SHAPE[:2]), axes=(0, 1)), AFFINE @ halves
    shape, affine = SCAN.cortex.grid((0.8,) * 3, np.eye(3)) if case.after == "T1w" else SCAN.grid
    if case.after:
        to_raw = np.linalg.solve(AFFINE, motion @ affine)
        volume = ndimage.affine_transform(volume, to_raw, output_shape=shape, mode="nearest")
    return volume, affine


def series(case, count):
    """(X, Y, Z, T) and its affine. Each of the first volumes is a mean over the head's poses."""
    random, moves = np.random.default_rng(0), case.after == "splines"
    poses = [rigid(random.normal(0, 0.3, 3), random.normal(0, 0.3, 3)) for _ in range(POSES)]
    poses = np.array(poses if moves else [np.eye(4)] * POSES)
    states = baseline(count) + STEP * np.eye(count + 3, count + 2, -1)
    scanner, some = Scanner(SHAPE, AFFINE, cuts=4, **case.scanner), poses[: POSES if moves else 1]
    motions = np.repeat(some, len(states), axis=0)
    clean = scanner.series(tissues(count), motions, np.tile(states, (len(some), 1)))
    clean = np.array([corrected(case, *pair)[0] for pair in zip(clean, motions, strict=True)])
    noisy = replace(scanner, noise=NOISE, cuts=2).series(tissues(count), poses, states[[0] * POSES])
    noisy, affines = zip(*map(corrected, [case] * POSES, noisy, poses), strict=True)
    means = clean.reshape(len(some), len(states), *clean.shape[1:]).mean(axis=0)
    return np.stack([*means, *noisy], axis=-1).astype("f4"), affines[0]


def write_study(root, cases, count):
    study = Study(root)
    study.describe()
    for number, case in enumerate(cases):
        values, affine = series(case, count)
        sidecar = {"RepetitionTime": 2, "MagneticFieldStrength": 7, "MRAcquisitionType": "3D"}
        sidecar |= {"PhaseEncodingDirection": "j-"} | case.sidecar
        bold = study.add_run(f"sub-01_task-case{number}", values, affine, np.eye(4), sidecar)
        if case.after == "T1w":
            bold.rename(str(bold).replace("_desc-", "_space-T1w_desc-"))
            raw = root / f"sub-01/func/sub-01_task-case{number}_bold.nii.gz"
            write_nifti(raw, np.zeros((*SHAPE, 1), "f4"), AFFINE)
    return study


def add_surfaces(study, waves=0.0, shift=0.0, seed=0):
    """Off by so many mm RMS along the normal: each in waves of its own, or both by one shift."""
    white, pial, faces = SCAN.surfaces(waves, seed, 12_000)
    surfaces = white + shift, pial + shift, faces
    study.add_anatomy("01", {"L": surfaces}, np.eye(4), conformed([0, 0, 0]))


def measure(study, cases, count, *options):
    """For each case and method, the measured (L, L + 2) matrix and the one in the leakage table."""
    found = {}
    with tempfile.TemporaryDirectory() as out:
        words = [
            study.root,
            out,
            "participant",
            "--roi",
            "cortex",
            "--layers",
            count,
            "--no-report",
        ]
        if app([*map(str, words), "--registration", "none", "--nprocs", "1", *options]):
            raise SystemExit("The app failed.")
        for number, case in enumerate(cases):
            for path in Path(out).rglob(f"*case{number}_*_leakage.tsv"):
                predicted = pd.read_csv(path, sep="\t").filter(like="from_").to_numpy()
                signals = pd.read_csv(str(path).replace("leakage", "timeseries"), sep="\t")
                matrix = (signals[1 : count + 3] - signals.iloc[0]).to_numpy().T / STEP
                method, grey = path.name.split("desc-")[1].split("_")[0], slice(1, count + 1)
                found[case.name, method] = matrix[grey], predicted[grey]
    return found


def compare(study, cases, count, *options, designs=DESIGNS):
    """A row per case: each design's error, its layers' own shares, and its prediction's error."""
    rows = {case.name: {} for case in cases}
    for model, methods in designs.items():
        chosen = ["--voxel-model", model, "--method", *methods, *options]
        for (name, method), (matrix, table) in measure(study, cases, count, *chosen).items():
            design, shares = model if method == "glm" else method, 100 * matrix.diagonal(1)
            rows[name]["error", design] = np.abs(matrix - np.eye(count + 2)[1:-1]).max()
            rows[name]["own share", design] = f"{shares.min():.0f}-{shares.max():.0f}"
            rows[name]["predicted - measured", design] = np.abs(table - matrix).max()
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["acquisitions", "resampled", "errors", "routes"])
    parser.add_argument("--layers", type=int, default=3)
    arguments = parser.parse_args()
    count, what = arguments.layers, arguments.what
    logging.disable(logging.WARNING)
    two = ACQUISITIONS[:2]
    cases = {"acquisitions": ACQUISITIONS, "resampled": RESAMPLED}.get(what, two)
    cases = cases[1:] if what == "routes" else cases + WRONG_DECAY * (what == "errors")
    with tempfile.TemporaryDirectory() as folder:
        study = write_study(Path(folder), cases, count)
        add_surfaces(study)
        if what == "routes":
            labels = Path(folder) / "sub-01_space-T1w_dseg.nii"
            write_nifti(labels, *segmentation())
            tables = {
                "level sets": compare(study, cases, count, "--layering", "levelset"),
                "segmentation": compare(study, cases, count, "--segmentation", str(labels)),
            }
        else:
            tables = {"exact": compare(study, cases, count)}
        for name, error in MISPLACED.items() if what == "errors" else ():
            add_surfaces(study, **error)
            designs = dict.fromkeys(("scanner", "box", "auto"), ("glm",))
            options = ["--task", "case0", "case1"]
            tables[name] = compare(study, two, count, *options, designs=designs)
    table = pd.concat(tables)
    for part in table.columns.unique(0):
        print(f"\n{part}\n{table[part].infer_objects().to_string(float_format='%.3f')}")


def segmentation():
    """A LayNii rim of 0.2 mm, and its affine."""
    shape, affine = SCAN.cortex.grid((0.2,) * 3, np.eye(3))
    planes = np.moveaxis(np.indices(shape, "i2"), 0, -1).reshape(shape[0], -1, 3)
    depth = np.array([SCAN.cortex.depth(p @ affine[:3, :3].T + affine[:3, 3]) for p in planes])
    return np.select([depth <= 0, depth >= 1], [2, 1], 3).astype("u1").reshape(shape), affine


if __name__ == "__main__":
    main()
