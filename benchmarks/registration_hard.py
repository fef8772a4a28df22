"""Registration on simulated 7 T gradient-echo EPIs, with veins, texture and imperfect surfaces.

python benchmarks/registration_hard.py [DATA] [--suite accuracy|errors|runs] [...]
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from registration_cases import gradient_echo_runs
from threadpoolctl import threadpool_limits

from laminar_app.compute import threads
from laminar_app.geometry.cubes import number_cubes
from laminar_app.registration import RegistrationOptions, register
from laminar_app.registration.pooling import RunImage, adopt, pool_runs
from laminar_app.simulation.epi import Appearance
from laminar_app.simulation.layout import rigid

FIRST_SEED = 900  # the method was developed on lower ones
USUAL, FAINT = Appearance(), Appearance(contrast=0.06, texture=0.05, blur=1.2)
# Each look, its mean distortion along the phase-encoding axis and across it, and the method.
EASY_TO_HOPELESS = [
    (Appearance(contrast=0.2, texture=0.03), 0.5, 0.0, "refined"),
    (USUAL, 1.0, 0.0, "refined"),
    (FAINT, 1.0, 0.0, "refined"),
    (USUAL, 1.0, 0.8, "refined"),
    (Appearance(contrast=0.03, texture=0.05, csf=0.03, blur=1.2), 1.0, 0.0, "refined"),
    (replace(USUAL, dropout=14), 2.0, 0.0, "refined"),
    (FAINT, 1.5, 1.2, "refined"),
    (Appearance(contrast=0.02, texture=0.1, csf=0.0), 1.5, 0.0, "refined"),
    (USUAL, 1.0, 0.4, "rbr"),
    (USUAL, 0.6, 0.0, "linear"),
    (Appearance(contrast=0.08, texture=0.1), 1.0, 0.3, "refined"),
    (USUAL, 0.5, 0.0, "none"),
]
REGION, LEAST_VERTICES, LAYERS = 22.0, 400, 3  # the first is the side of a cube, in mm


def fit(case, method="refined"):
    return register(case.cortex, case.image, case.grid, RegistrationOptions(method), case.direction)


def misses(case, result):
    return np.linalg.norm(result.cortex.white - case.truth, axis=1)


def accuracy(arguments):
    rows = []
    kinds = {"usual": (USUAL, 0), "6% contrast": (FAINT, 0), "0.8 mm sideways": (USUAL, 0.8)}
    for name, (look, sideways) in kinds.items():
        for seed in range(FIRST_SEED, FIRST_SEED + arguments.fields):
            (case,) = gradient_echo_runs(arguments.data, look, seed, sideways)
            result = fit(case)
            error = misses(case, result)[case.inside].mean()
            rows.append({"case": name, "error mm": error, "expected mm": result.quality().error})
    return pd.DataFrame(rows).groupby("case", sort=False).agg(["mean", "max"])


def errors(arguments):
    """Each region's expected error against its true one."""
    rows = []
    for number, (look, shift, sideways, method) in enumerate(EASY_TO_HOPELESS):
        (case,) = gradient_echo_runs(
            arguments.data, look, FIRST_SEED + 40 + number, sideways, shift
        )
        result, regions = fit(case, method), number_cubes(case.cortex.white, REGION)
        missed = misses(case, result)
        for region in np.unique(regions):
            members = (regions == region) & np.isfinite(result.error)
            if members.sum() >= LEAST_VERTICES:
                quality = result.quality(members, case.cortex.thickness[members].mean() / LAYERS)
                rows.append((number, missed[members].mean(), quality.error, quality.flagged))
    table = pd.DataFrame(rows, columns=["case", "true", "expected", "flagged"])
    print(table.groupby("case").mean().to_string(float_format="%.2f"))
    ratios = table["expected"].clip(lower=0.1) / table["true"].clip(lower=0.1)
    counted = {
        "within a factor of two": ratios.between(0.5, 2),
        "flagged, of those over 0.5 mm": table["flagged"][table["true"] > 0.5],
        "flagged, of those under 0.2 mm": table["flagged"][table["true"] < 0.2],
    }
    return pd.DataFrame({k: {"regions": v.sum(), "of": len(v)} for k, v in counted.items()}).T


def runs(arguments):
    """A session's runs, each fitted alone or all together. Their starts are 0.5 mm apart."""
    cases = list(gradient_echo_runs(arguments.data, replace(USUAL, noise=0.03), FIRST_SEED, runs=4))
    anatomy, random = cases[0].cortex, np.random.default_rng(FIRST_SEED)
    starts = [rigid(*random.normal(0, 0.3, (2, 3))) for _ in cases]
    images = [RunImage(c.image, c.grid, s, c.direction) for c, s in zip(cases, starts, strict=True)]

    def alone(images):
        return [
            fit(replace(cases[0], cortex=anatomy.transformed(i.start), image=i.values))
            for i in images
        ]

    def together(images):
        pool = pool_runs(anatomy, images[0], images[1:])
        (shared,) = alone([pool.average])
        pairs = zip(pool.to_runs, images, strict=True)
        return [adopt(shared, pool.average, to_run, anatomy, image) for to_run, image in pairs]

    rows = {}
    together(images[:2])  # compiling is not timed
    for way in (alone, together):
        start, results = time.process_time(), way(images)
        seconds, pairs = time.process_time() - start, zip(results, cases, strict=True)
        vectors = np.array([(r.cortex.white - c.truth)[cases[0].inside] for r, c in pairs])
        rows[way.__name__] = {
            "error mm": np.linalg.norm(vectors, axis=2).mean(),
            "from run to run mm": np.linalg.norm(np.diff(vectors, axis=0), axis=2).mean(),
            "processor seconds": seconds,
        }
    return pd.DataFrame(rows).T


def main():
    suites = {suite.__name__: suite for suite in (accuracy, errors, runs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    parser.add_argument("--suite", choices=suites, default="accuracy")
    parser.add_argument("--fields", type=int, default=4, help="random fields for each case")
    parser.add_argument("--nprocs", type=int, default=2)
    arguments = parser.parse_args()
    with threads(arguments.nprocs), threadpool_limits(1):
        print(suites[arguments.suite](arguments).to_string(float_format="%.3f"))


if __name__ == "__main__":
    main()
