"""Each region's task maps, flat and layer by layer."""

from collections.abc import Iterator

import numpy as np

from laminar_app.io.derivatives import Saved
from laminar_app.io.images import open_image
from laminar_app.report.blocks import Block, Details, Picture, Table, Text
from laminar_app.report.flat_picture import flat_figure
from laminar_app.report.results import Results, run_name
from laminar_app.report.section import ReportSection, Step

_MOST_PICTURES = 6
_COLUMNS = {
    "run": "Task",
    "atlas": "Source",
    "hemi": "Hemisphere",
    "region": "Region",
    "area": "Area (mm²)",
    "distortion": "Distortion (%)",
    "note": "Why it is not flat",
}


def _methods(settings: dict, outputs: list[Saved]) -> str:
    return (
        "For display, the middle surface of a region was flattened by minimising the symmetric "
        "Dirichlet energy, and voxels' effects were averaged in bins of flat position and layer."
    )


class FlatMaps(ReportSection):
    name = "flat-maps"
    title = "Flat maps"
    order = 56
    steps = (Step("flat-maps", "Flat maps", "flat_map", _methods, after=("maps", "regions")),)

    def participant(self, results: Results) -> Iterator[Block]:
        if not len(patches := results.table("flat_patches")):
            return
        # Every region shows its first map before any shows its second.
        views = sorted(
            (
                (rank, saved, volume)
                for saved in results.find("flat_map")
                for rank, volume in enumerate(_contrasts_first(saved.sidecar["Maps"]))
            ),
            key=lambda view: view[0],
        )
        pictures = [_picture(saved, volume) for _, saved, volume in views[:_MOST_PICTURES]]
        if pictures:
            yield Text(
                "Each region is unfolded and seen from outside the brain. A bin is the mean of the "
                "voxels whose centres it holds, and grey where there is none. The layers are not "
                "unmixed, so each still holds signal of its neighbours."
            )
            yield from pictures[:2]
        if pictures[2:]:
            yield Details("More flat maps", pictures[2:])
        if len(views) > len(pictures):
            yield Text(f"The other {len(views) - len(pictures)} are in *_flatmap.nii.gz.")
        notes = patches["note"].astype(object).fillna("")
        table = Table(
            patches.assign(distortion=100 * patches["distortion"], note=notes),
            _COLUMNS,
            "Distortion is the mean share by which flattening stretches or shrinks short lengths.",
        )
        flat = patches["note"].isna().sum()
        yield Details(f"{flat} of {len(patches)} regions lie flat", [table], opened=not pictures)


def _contrasts_first(maps: list[dict]) -> list[int]:
    return sorted(range(len(maps)), key=lambda n: min(maps[n]["Weights"].values()) > 0)


def _picture(saved: Saved, volume: int) -> Picture:
    image, about = open_image(saved.path), saved.sidecar
    stacks = np.vstack(list(image.blocks()))
    stack, shown = stacks[volume].reshape(image.grid.shape, order="F"), about["Maps"][volume]
    title = f"{about['Region']} ({saved.fields['hemi']}): {shown['Contrast']}"
    signal = " VASO, which falls with activation." * (shown["Signal"] == "vaso")
    caption = (
        f"{run_name(saved.fields['prefix'])}, {title}.{signal} Bins of "
        f"{image.grid.voxel_sizes[0]:.2g} mm; flat lengths are off by {about['Distortion']:.0%} on "
        f"average. {' '.join(about['Caveats'])}"
    )
    return Picture(flat_figure(stack, image.grid, title, "Signal change (%)", True), caption)
