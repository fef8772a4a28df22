"""Segmentations: LayNii rims, label images, FreeSurfer's ribbon and tissue probability maps."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from laminar_app.compute import parallel_map, spans
from laminar_app.errors import DataError, UsageError
from laminar_app.geometry import Grid
from laminar_app.io.images import Image, open_image
from laminar_app.layering.levelset.segmentation import (
    CSF,
    GREY,
    UNKNOWN,
    WHITE,
    Segmentation,
    touching_faces,
)

# How far from a whole number a label that was stored as a float may be.
_ROUNDING = 0.02
_PIECE = 2**18
# The labels of white matter, grey matter and CSF, by the label of the grey matter between the two.
_CONVENTIONS = {
    3: ("a LayNii rim", (2, 3, 1)),
    2: ("tissue labels in the order of FAST and ANTs", (3, 2, 1)),
    1: ("tissue labels in the order of BIDS and SPM", (2, 1, 3)),
}
_RIBBON = {0: CSF, 2: WHITE, 41: WHITE, 3: GREY, 42: GREY}
_MAP_NAMES = {
    WHITE: r"(?<![a-z])(wm|white)(?![a-z])|^c2|pve_2",
    GREY: r"(?<![a-z])(gm|gr[ae]y)(?![a-z])|^c1|pve_1",
    CSF: r"(?<![a-z])csf(?![a-z])|^c3|pve_0",
}
_NAME_THE_LABELS = "Name its labels with --tissue-labels WHITE GREY CSF."


def read_segmentation(
    sources: Sequence[Path | Image], tissue_labels: Sequence[int] = ()
) -> tuple[Segmentation, str]:
    """A segmentation, and a phrase that says what it was taken for.

    `sources` is one label image, one 4D image of probabilities, or a probability map per tissue.
    `tissue_labels` are the values of white matter, grey matter and CSF in a label image; without
    them, they are found from which label lies between the other two.
    """
    images = [source if isinstance(source, Image) else open_image(source) for source in sources]
    paths = [image.path for image in images]
    if len(images) == 1 and images[0].volumes == 1:
        return _read_labels(images[0], tissue_labels)
    if tissue_labels:
        raise UsageError(
            f"--tissue-labels describes one 3D label image, but {_listed(paths)} can only be "
            "probability maps. Leave the option out."
        )
    return _read_probabilities(images), "tissue probability maps"


def _read_labels(image: Image, tissue_labels: Sequence[int]) -> tuple[Segmentation, str]:
    labels = _whole_numbers(image)
    pieces = spans(len(labels), _PIECE)
    in_pieces = parallel_map(lambda at: np.flatnonzero(np.bincount(labels[at])), pieces)
    found = set(np.concatenate(in_pieces).tolist())
    path, name = image.path, image.path.name.lower()
    volume = labels.reshape(image.grid.shape, order="F")

    if tissue_labels:
        kind, codes = "the given labels", _codes(tissue_labels)
    elif found <= set(_RIBBON) and (found & {41, 42} or re.search(r"ribbon|\.mg[hz]$", name)):
        kind, codes = "FreeSurfer's ribbon", _RIBBON
    elif len(found - {0}) < 2:
        what = f"only the label {max(found)}" if found - {0} else "only zeros"
        raise DataError(
            f"{path} holds {what}, so it has no borders to measure depth between. In a rim, grey "
            "matter is 3, lined with 2 on the white-matter side and 1 on the CSF side."
        )
    elif found - {0} == {1, 2, 3}:
        kind, tissue_labels = _CONVENTIONS[_label_between(volume, "rim" in name)]
        codes = _codes(tissue_labels)
        if kind != _CONVENTIONS[3][0]:
            _check_white_is_inside(path, volume, tissue_labels)
            codes[0] = CSF  # outside the brain mask
    else:
        raise DataError(
            f"{path} holds the labels {_some(found)}. A rim has 1 (CSF side), 2 (white-matter "
            f"side) and 3 (grey matter), and all three are needed. Otherwise: {_NAME_THE_LABELS}"
        )

    for code, tissue in ((WHITE, "white matter"), (GREY, "grey matter"), (CSF, "CSF")):
        if not any(codes.get(label) == code for label in found):
            raise DataError(
                f"{path}, read as {kind}, has no {tissue}: its labels are {_some(found)}. "
                + _NAME_THE_LABELS
            )
    table = np.full(2**16, UNKNOWN, np.uint8)
    table[list(codes)] = list(codes.values())
    if tissue_labels:
        kind += " (white matter {}, grey matter {}, CSF {})".format(*tissue_labels)
    flat = np.empty(len(labels), np.uint8)
    parallel_map(lambda at: table.take(labels[at], out=flat[at], mode="clip"), pieces)
    tissues = flat.reshape(volume.shape, order="F")
    is_right = volume >= 41 if codes is _RIBBON else None
    return Segmentation(image.grid, tissues, is_right=is_right), kind


def _codes(tissue_labels: Sequence[int]) -> dict[int, int]:
    return dict(zip(tissue_labels, (WHITE, GREY, CSF), strict=True))


def _whole_numbers(image: Image) -> np.ndarray:
    """The labels as flat uint16. NaN counts as 0."""
    values = image.volume().ravel(order="F")
    labels = np.empty(len(values), np.uint16)

    def convert(piece: slice) -> None:
        part = np.where(np.isnan(values[piece]), 0, values[piece])
        whole = np.rint(part).clip(0, 2**16 - 1)
        if (odd := np.abs(part - whole) > _ROUNDING).any():
            raise DataError(
                f"{image.path} holds values such as {part[odd][0]:.4g}, which are no labels. If it "
                "was resampled, do that again with nearest-neighbour interpolation. If it is a "
                "probability map, give those of white and grey matter together."
            )
        labels[piece] = whole

    parallel_map(convert, spans(len(values), _PIECE))
    return labels


def _label_between(labels: np.ndarray, is_called_rim: bool) -> int:
    """Grey matter parts the other two tissues, so the labels that touch least are not grey."""
    pairs = {1: (2, 3), 2: (1, 3), 3: (1, 2)}
    counts = parallel_map(lambda pair: touching_faces(labels, *pair), pairs.values(), most=2)
    without = dict(zip(pairs, counts, strict=True))
    other = min((1, 2), key=without.__getitem__)
    # A patch of cortex may well be drawn on a border between filled white matter and CSF.
    return other if without[3] > (50 if is_called_rim else 3) * without[other] else 3


def _check_white_is_inside(path: Path, labels: np.ndarray, tissue_labels: Sequence[int]) -> None:
    """Other tools swap white matter and CSF, which would turn every profile upside down."""
    white, grey, csf = tissue_labels
    exposed = touching_faces(labels, white, 0)
    if exposed > max(2 * touching_faces(labels, csf, 0), touching_faces(labels, white, grey) / 4):
        raise DataError(
            f"In {path}, grey matter seems to be {grey}. White matter would then be {white}, but "
            f"that label lines the background, as CSF does. {_NAME_THE_LABELS}"
        )


def _read_probabilities(images: list[Image]) -> Segmentation:
    grid, listed = images[0].grid, _listed([image.path for image in images])
    maps = _maps_from_series(images[0]) if len(images) == 1 else _maps_from_files(images, grid)
    for values in maps.values():
        np.nan_to_num(values, copy=False, posinf=0, neginf=0)
        np.maximum(values, 0, out=values)
    total = sum(maps.values(), np.zeros(grid.shape, np.float32, order="F"))
    top = float(np.percentile(total[total > 0], 99)) if total.any() else 0.0
    scale = next((full for full in (1, 100, 255, 1000) if 0.5 < top / full < 1.1), None)
    if scale is None:
        raise DataError(
            f"{listed} are no tissue probabilities: they add up to as much as {top:.4g} in a "
            "voxel, not to 1, 100 or 255."
        )
    total = np.maximum(total, scale, out=total)
    white = maps[WHITE] / total
    segmentation = Segmentation.from_shares(grid, white, 1 - white - maps[GREY] / total)

    tissue = segmentation.tissue
    if touching_faces(tissue, WHITE, CSF) > 2 * touching_faces(tissue, GREY, CSF):
        raise DataError(
            f"In {listed}, the grey matter does not lie between white matter and CSF. Give the "
            "maps in the order white matter, grey matter, CSF, or name them WM, GM and CSF."
        )
    return segmentation


def _maps_from_files(images: list[Image], grid: Grid) -> dict[int, np.ndarray]:
    listed = _listed([image.path for image in images])
    if len(images) > 3:
        raise UsageError(f"{listed} are too many: give white matter, grey matter and perhaps CSF.")
    for image in images:
        if not image.grid.matches(grid):
            raise DataError(f"{image.path} is on another grid than {images[0].path}.")
    named = [
        [code for code, words in _MAP_NAMES.items() if re.search(words, image.path.name.lower())]
        for image in images
    ]
    order = [WHITE, GREY, CSF]
    if all(len(codes) == 1 for codes in named):
        order = [codes[0] for codes in named]
        if len(set(order)) < len(order) or not {WHITE, GREY} <= set(order):
            raise UsageError(f"{listed} must include one map of white and one of grey matter.")
    return {code: image.volume() for code, image in zip(order, images, strict=False)}


def _maps_from_series(image: Image) -> dict[int, np.ndarray]:
    if image.volumes > 3:
        raise DataError(
            f"{image.path} has {image.volumes} volumes. A segmentation is one label image, or the "
            "probabilities of white matter, grey matter and perhaps CSF."
        )
    volumes = [row for block in image.blocks() for row in block]
    return {
        code: volume.reshape(image.grid.shape, order="F")
        for code, volume in zip((WHITE, GREY, CSF), volumes, strict=False)
    }


def _listed(paths: Sequence[Path]) -> str:
    return " and ".join(map(str, paths)) if len(paths) > 1 else f"the volumes of {paths[0]}"


def _some(labels: set[int]) -> str:
    return ", ".join(map(str, sorted(labels)[:8])) + (", ..." if len(labels) > 8 else "")
