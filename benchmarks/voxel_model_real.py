"""The voxel model on real data: the noise of two runs, and its cost on one person's cortex.

    python benchmarks/voxel_model_real.py noise | visual | brain [--data ../shared/data]

`visual` is V1 to V3 of both hemispheres, and `brain` all cortex in 64 regions, both in a simulated
whole-brain series at 0.8 mm. Times are by the clock on two cores, without reading files.
"""

import argparse
import time
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from threadpoolctl import threadpool_limits

from laminar_app.compute import parallel_map, threads
from laminar_app.extraction.boundaries import MeshBoundaries
from laminar_app.extraction.patches import cut_into_patches
from laminar_app.extraction.selection import Selector
from laminar_app.extraction.summary import summarise
from laminar_app.extraction.terms import Scene, Voxels
from laminar_app.extraction.unmixer import UnmixingOptions, plan_region, unmix_regions
from laminar_app.geometry import Grid
from laminar_app.io.dataset import Dataset
from laminar_app.io.images import open_image
from laminar_app.io.regions import read_regions
from laminar_app.layering.mesh_route import layers_from_mesh
from laminar_app.settings import Settings
from laminar_app.workflow.engine.participant import Participant
from laminar_app.workflow.shared.voxel_model import Stated

SIDECAR = {"MRAcquisitionType": "3D", "TotalReadoutTime": 0.045}
BASELINE = np.array([900, 985, 1000, 1015, 1150], np.float32)
VOLUMES, REPEATS = 24, 8  # the series is streamed so many times, to stand for a whole run


def noise(data):
    for path in sorted((data / "pyprf").glob("*.nii.gz")):
        image = open_image(path)
        summary = summarise(image.blocks(), image.grid)
        stated = Stated.of_image({"MRAcquisitionType": "3D"}, image.grid, None)
        found = stated.measured(image.blocks(), summary, image.volumes, lambda text: None)
        print(path.name, f"{summary.usable.sum():,} voxels", found.about)


def timed(name, work, times):
    start = time.perf_counter()
    result = work()
    times[name] = time.perf_counter() - start
    return result


def cost(data, whole):
    dataset = Dataset.find(data / "s1", Settings())
    anatomy = Participant(dataset, "01", Settings()).anatomy(None)
    cortex, bounds = anatomy.cortex, np.linspace(0, 1, 4)
    low, high = cortex.pial.min(axis=0) - 3, cortex.pial.max(axis=0) + 3
    shape = tuple(np.ceil((high - low) / 0.8).astype(int).tolist())
    grid = Grid(shape, from_matvec(0.8 * np.eye(3), low))
    layers = layers_from_mesh(cortex, grid, bounds)
    block = np.random.default_rng(0).standard_normal((VOLUMES, grid.size), np.float32)
    block *= 50
    block += sum(b * v.ravel("F") for b, v in zip(BASELINE, layers.fraction_volumes(), strict=True))
    scene = Scene(layers, summarise([block], grid), cortex)
    if whole:
        parts = cut_into_patches(cortex.middle, 64)
        vertices = [np.flatnonzero(parts == part) for part in range(64)]
    else:
        vertices = [r.vertices for r in read_regions(("V1", "V2", "V3"), anatomy).regions]
    rows = list(map(Selector(layers, cortex, scene.summary.usable).rows_of, vertices))
    print(f"{shape} voxels, of which {sum(map(len, rows)):,} in {len(rows)} regions")

    def unmix(scene, options, error):
        plans = parallel_map(
            partial(plan_region, scene, options=options, boundary_error=error), rows
        )
        return unmix_regions(plans, [block] * REPEATS)

    times, stated = {}, Stated.of_image(SIDECAR, grid, 1)
    timed("plain unmixing, for comparison", lambda: unmix(scene, UnmixingOptions(), 0), times)
    found = timed("noise", lambda: stated.measured([block], scene.summary, VOLUMES, print), times)
    arguments = MeshBoundaries(cortex, bounds), layers, rows, found.acquisition
    timed(
        "fractions alone, as for the searchlight", lambda: Voxels.of(*arguments, (), False), times
    )
    voxels = timed("fractions with their offsets", lambda: Voxels.of(*arguments), times)
    options = UnmixingOptions(offsets=True)
    scene = replace(scene, voxels=voxels)
    timed("unmixing with leakage, veins and ranges", lambda: unmix(scene, options, 0.15), times)
    for name, seconds in times.items():
        print(f"{seconds:5.1f} s  {name}")
    plain, spectrum, alone, offsets, everything = times.values()
    print(f"The design adds {spectrum + alone:.1f} s.")
    print(f"With leakage, veins and ranges: {spectrum + offsets + everything - plain:.1f} s.")
    del voxels
    scene = replace(scene, voxels=Voxels())
    tracemalloc.start()  # it slows the work, so that is done again
    unmix(replace(scene, voxels=Voxels.of(*arguments)), options, 0.15)
    print(f"All of that takes at most {tracemalloc.get_traced_memory()[1] / 2**30:.2f} GB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["noise", "visual", "brain"])
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    with threads(2), threadpool_limits(1):
        if arguments.what == "noise":
            noise(arguments.data)
        else:
            cost(arguments.data, arguments.what == "brain")


if __name__ == "__main__":
    main()
