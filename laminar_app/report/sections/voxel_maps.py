"""Voxel maps over the mean image, and the Deming slopes that come from them."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from laminar_app.geometry import Grid
from laminar_app.io.derivatives import Saved
from laminar_app.io.images import read_volume
from laminar_app.report.analysis_steps import MAP_STEPS
from laminar_app.report.blocks import Block, Details, Heading, Picture, Text
from laminar_app.report.figures import new_figure
from laminar_app.report.results import Results, run_name
from laminar_app.report.section import ReportSection
from laminar_app.report.sections.shapes import pair_blocks
from laminar_app.report.selection import first_regions

DRAINAGE = (
    "In gradient-echo BOLD the strongest voxels lie at the pial veins, which drain a wide patch of "
    "cortex. A region from a thresholded map favours them, and biases any test on the same runs."
)
THRESHOLD = 3.1
# The usual colours of an overlay, of which none is lost on a grey image.
_COLOURS = ((0, "#7fffff"), (0.499, "#0030d0"), (0.501, "#d00000"), (1, "#ffff40"))
_MOST_MAPS = 4
_MOST_ROWS = 4000
_SLOPES = (
    "The slope of the numerator's voxel responses on the denominator's. It cancels a gain that "
    "rises with depth, but not drainage. Voxels near veins weigh most, and none is left out."
)


class VoxelMaps(ReportSection):
    name = "voxel-maps"
    title = "Voxel maps"
    order = 55
    steps = MAP_STEPS

    def participant(self, results: Results) -> Iterator[Block]:
        maps = [*results.find("vaso_statmap", stat="t"), *results.find("statmap", stat="t")]
        if not maps:
            return
        yield Text(DRAINAGE)
        maps.sort(key=lambda saved: min(saved.sidecar["Weights"].values()) > 0)  # contrasts first
        first, *others = (
            _picture(saved, results.find("mean", prefix=saved.sidecar["Grid"])[0])
            for saved in maps[:_MOST_MAPS]
        )
        yield first
        if others:
            yield Details("More maps", others)
        if len(maps) > _MOST_MAPS:
            yield Text(f"The other {len(maps) - _MOST_MAPS} are in the files *_statmap.nii.gz.")
        if len(slopes := results.table("slopes")):
            yield Heading("Deming slopes")
            slopes, cut = first_regions(slopes, _MOST_ROWS, "slopes")
            yield from pair_blocks(slopes, "slope", "Deming slope", _SLOPES + cut, panels="hemi")

    def group(self, results: Results) -> Iterator[Block]:
        if results.find("statmap"):
            yield Text(f"The maps themselves are on the participants' pages. {DRAINAGE}")
        if len(slopes := results.table("group_slopes")):
            slopes, cut = first_regions(slopes, _MOST_ROWS, "slopes")
            caption = f"{_SLOPES} Mean ± SEM over participants.{cut}"
            yield from pair_blocks(slopes, "mean", "Deming slope", caption, error="sem")


def _picture(saved: Saved, mean: Saved) -> Picture:
    """Three planes of the grid, through the densest activation."""
    from matplotlib.colors import LinearSegmentedColormap

    t, grid = read_volume(saved.path)
    t, anatomy = np.nan_to_num(t), read_volume(mean.path)[0]
    shown = np.abs(t) >= THRESHOLD
    density = ndimage.uniform_filter(np.abs(t) * shown, 5, mode="constant")
    centre = np.unravel_index(density.argmax(), t.shape) if shown.any() else np.array(t.shape) // 2
    limit = max(np.percentile(np.abs(t[shown]), 98) if shown.any() else 0, 2 * THRESHOLD)
    views = [
        _upright([volume.take(centre[axis], axis) for volume in (anatomy, t, shown)], grid, axis)
        for axis in range(3)
    ]
    shapes = [planes[0].shape[1] / (planes[0].shape[0] * aspect) for planes, aspect, _ in views]
    figure, axes = new_figure(1, 3, (11, 3.6), width_ratios=np.clip(shapes, 0.3, 2))
    colours = LinearSegmentedColormap.from_list("overlay", _COLOURS)
    for plot, ((grey, values, passed), aspect, letters) in zip(axes[0], views, strict=True):
        style = {"origin": "lower", "aspect": aspect, "interpolation": "none"}
        plot.imshow(grey, "gray", vmin=0, vmax=np.percentile(grey, 99.5), **style)
        image = plot.imshow(
            np.ma.array(values, mask=~passed), colours, vmin=-limit, vmax=limit, **style
        )
        plot.set(xticks=[], yticks=[], xlabel=letters[0], ylabel=letters[1])
    figure.colorbar(image, ax=axes[0], label="t", shrink=0.8)
    about = saved.sidecar
    name = about["Contrast"] + f", as hemisphere {about['Hemisphere']} defines it" * bool(
        about["Hemisphere"]
    )
    signal = " (VASO, which falls with activation)" * (saved.entities.get("desc") == "vaso")
    return Picture(
        figure,
        f"{run_name(saved.fields['prefix'])}: {name}{signal}. Voxels with |t| over {THRESHOLD}, "
        "uncorrected, on the mean image of the first run.",
    )


def _upright(
    planes: list[np.ndarray], grid: Grid, axis: int
) -> tuple[list[np.ndarray], float, list[str]]:
    """Planes across `axis` as (up, right) images, with their aspect and the names of those ways."""
    world = {other: grid.axis_direction(other) for other in range(3) if other != axis}
    nearest = {other: int(np.abs(way).argmax()) for other, way in world.items()}
    right, up = sorted(world, key=nearest.__getitem__)
    steps = [1 if world[other][nearest[other]] > 0 else -1 for other in (up, right)]
    turned = [(plane.T if right < up else plane)[:: steps[0], :: steps[1]] for plane in planes]
    names = [("L → R", "P → A", "I → S")[nearest[other]] for other in (right, up)]
    return turned, grid.voxel_sizes[up] / grid.voxel_sizes[right], names
