import nibabel as nb
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from laminar_app.compute import threads
from laminar_app.errors import DataError
from laminar_app.geometry import Grid
from laminar_app.layering.layers import band
from laminar_app.layering.levelset import (
    Repairs,
    Segmentation,
    field_from_segmentation,
    layers_from_segmentation,
    layers_on_grid,
)
from laminar_app.layering.levelset.gaps import _connected
from laminar_app.layering.levelset.segmentation import fill_behind_borders
from laminar_app.simulation.folded import FoldedCortex
from laminar_app.simulation.shells import Shell, voxel_centres

THIRDS = np.linspace(0, 1, 4)


def on_own_grid(rim, affine=None, bounds=THIRDS, depth="equivolume"):
    grid = Grid(rim.shape, np.diag([0.25, 0.25, 0.25, 1]) if affine is None else affine)
    field = field_from_segmentation(Segmentation(grid, rim.astype(np.uint8)), depth)
    return field, layers_on_grid(field, grid, bounds)


def stack(*runs):
    """A flat cortex from (label, voxels) runs along the first axis."""
    line = np.repeat(*np.array(runs).T)
    return np.tile(line[:, None, None], (1, 9, 7))


def depth_error(shell, sizes, depth="equivolume", slices=None):
    shape, affine = shell.grid(sizes)
    shape = (*shape[:2], slices or shape[2])
    rim = shell.rim(shape, affine, filled=False)
    found = on_own_grid(rim, affine, depth=depth)[1].depth_volume()
    assert np.array_equal(np.isfinite(found), rim == 3)
    truth = shell.depth(voxel_centres(shape, affine), depth == "equivolume")
    return np.nanmean(np.abs(found - truth))


@pytest.mark.parametrize("radii", [(4, 6.5), (6.5, 4)], ids=["gyrus", "sulcus"])
@pytest.mark.parametrize(
    ("axis", "sizes", "slices", "limit"),
    [
        (None, (0.2, 0.2, 0.2), None, 0.006),
        (None, (0.4, 0.4, 0.4), None, 0.012),
        (None, (0.4, 0.8, 0.4), None, 0.02),
        ((0, 0, 1), (0.2, 0.2, 0.2), 4, 0.01),
        ((0, 0, 1), (0.4, 0.4, 2.0), 1, 0.02),
        ((1, 2, 3), (0.4, 0.4, 0.4), None, 0.02),
    ],
)
def test_depth_in_a_shell(radii, axis, sizes, slices, limit):
    assert depth_error(Shell(*radii, axis), sizes, slices=slices) < limit


def test_equidistant_depth():
    assert depth_error(Shell(), (0.4, 0.4, 0.4), "equidistant") < 0.012


def test_thin_and_filled_borders_give_the_same_layers():
    shape, affine = Shell().grid((0.5, 0.5, 0.5))
    thin, filled = (on_own_grid(Shell().rim(shape, affine, f), affine)[1] for f in (False, True))
    assert np.array_equal(thin.voxels, filled.voxels)
    assert np.array_equal(thin.fractions, filled.fractions)
    assert np.array_equal(thin.white_side, Shell().rim(shape, affine, True) == 2)
    assert np.array_equal(thin.voxels, band(thin.grid.volume(thin.voxels, thin.grey)))


def test_neither_the_header_s_unit_nor_the_thread_count_matters():
    shape, affine = Shell().grid((0.25, 0.25, 0.25))
    rim = Shell().rim(shape, affine, False)
    with threads(1):
        one = on_own_grid(rim, affine)[1]
    with threads(3):
        assert np.array_equal(one.fractions, on_own_grid(rim, affine)[1].fractions)
    scaled = on_own_grid(rim, np.diag([-4.0, 4, 4, 1]) @ affine)[1]
    assert scaled.depth_volume() == pytest.approx(one.depth_volume(), abs=1e-3, nan_ok=True)


def test_a_flat_cortex_is_cut_exactly():
    layers = on_own_grid(stack((2, 2), (3, 4), (1, 2)), bounds=np.array([0, 0.3, 1]))[1]
    column = np.stack(list(layers.fraction_volumes()))[:, 1:7, 0, 3].T
    expected = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0.2, 0.8, 0], *[[0, 0, 1, 0]] * 2, [0, 0, 0, 1]]
    assert column == pytest.approx(np.array(expected), abs=1e-4)


@pytest.mark.parametrize("source", ["finer labels", "shares"])
def test_point_spread_on_an_oblique_mirrored_grid(source):
    cortex, bounds = FoldedCortex(radius=8, amplitude=0.8, folds=4), np.linspace(0, 1, 5)
    axes = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix() * [1, -1, 1]
    grid = Grid(*cortex.grid((0.7, 0.7, 0.9), axes))
    truth = cortex.fractions(grid.shape, grid.affine, bounds, samples=101)
    if source == "shares":
        segmentation = Segmentation.from_shares(grid, truth[..., 0], truth[..., -1])
    else:
        fine = Grid(*cortex.grid((0.3, 0.3, 0.3)))
        depth = cortex.depth(voxel_centres(fine.shape, fine.affine).reshape(-1, 3))
        labels = np.select([depth < 0, depth > 1], [2, 1], 3).astype(np.uint8)
        segmentation = Segmentation(fine, labels.reshape(fine.shape))
    layers = layers_from_segmentation(segmentation, grid, bounds)
    assert layers.fractions.sum(axis=1) == pytest.approx(1, abs=1e-5)
    spread = np.linalg.lstsq(layers.fractions, truth.reshape(-1, 6, order="F")[layers.voxels])[0]
    assert spread == pytest.approx(np.eye(6), abs=0.05)


def test_a_coarse_segmentation_fills_a_finer_grid():
    shell = Shell()
    coarse, fine = Grid(*shell.grid((0.8, 0.8, 0.8))), Grid(*shell.grid((0.3, 0.3, 0.3)))
    rim = shell.rim(coarse.shape, coarse.affine, False)
    layers = layers_from_segmentation(Segmentation(coarse, rim), fine, THIRDS)
    volumes = layers.fractions[:, 1:-1].sum(axis=0) * fine.voxel_volume
    assert volumes == pytest.approx(4 / 9 * np.pi * (6.5**3 - 4**3), rel=0.04)


def test_banks_of_unequal_thickness_stay_apart_across_one_voxel_of_csf():
    field, layers = on_own_grid(stack((2, 1), (3, 5), (1, 1), (3, 10), (2, 1)))
    expected = [np.nan, *np.arange(0.5, 5) / 5, np.nan, *np.arange(9.5, 0, -1) / 10, np.nan]
    assert layers.depth_volume()[:, 4, 3] == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert list(layers.fraction_volumes())[-1][6] == pytest.approx(1, abs=1e-4)
    assert field.repairs == Repairs()


def test_banks_without_csf_between_them_are_parted():
    rim = np.full((44, 70, 1), 1)
    rim[:, :58] = 3
    rim[:12, :48] = rim[32:, :48] = rim[:, :4] = 2  # two gyri, 20 voxels apart
    field, layers = on_own_grid(rim)
    rising = np.arange(0.5, 10) / 10
    assert layers.depth_volume()[12:32, 28, 0] == pytest.approx([*rising, *rising[::-1]], abs=0.03)
    assert list(layers.fraction_volumes())[-1][12:32, 28].max() == 0
    assert field.repairs.parted > 20


def test_one_drawn_slice_says_nothing_about_the_others():
    rim = np.pad(stack((2, 1), (3, 4), (1, 1))[:, :, :1], ((3, 3), (2, 2), (1, 1)))
    layers = on_own_grid(rim)[1]
    assert np.array_equal(layers.voxels, np.flatnonzero(rim.ravel(order="F")))


def test_a_slice_thinner_than_the_image_s_voxels_stands_for_them():
    rim = stack((2, 4), (3, 8), (1, 4))[:, :, :1].astype(np.uint8)
    affine = np.diag([0.5, 0.5, 1.5, 1])
    affine[:2, 3] = 0.125
    segmentation = Segmentation(Grid(rim.shape, np.diag([0.25, 0.25, 0.25, 1])), rim)
    layers = layers_from_segmentation(segmentation, Grid((8, 4, 1), affine), np.linspace(0, 1, 5))
    assert layers.fractions[:6] == pytest.approx(np.eye(6), abs=1e-4)


def test_islands_and_contacts_are_counted():
    rim = stack((2, 4), (3, 4), (1, 4))
    rim[4:8, 7:] = 2
    rim[1, 2, 3] = 3
    field, layers = on_own_grid(rim)
    assert (field.repairs.stranded, field.repairs.touching) == (1, 14)
    assert np.isnan(layers.depth_volume()[1, 2, 3])
    assert np.isfinite(layers.depth).sum() == 4 * 7 * 7
    assert layers.fractions.sum(axis=1) == pytest.approx(1)


def test_more_layers_than_voxels_all_get_their_share():
    layers = on_own_grid(stack((2, 1), (3, 1), (1, 1)), bounds=np.linspace(0, 1, 21))[1]
    assert layers.fractions[:, 1:-1].sum(axis=0) == pytest.approx(63 / 20, rel=1e-3)


def test_noise_gives_valid_layers():
    rim = np.random.default_rng(0).choice(4, (12, 12, 12), p=[0.1, 0.15, 0.15, 0.6])
    layers = on_own_grid(rim)[1]
    assert layers.fractions.min() >= 0
    assert layers.fractions.sum(axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([(0, 2), (3, 4), (0, 2)], "0 voxel faces with white matter and 0 with CSF"),
        ([(2, 2), (3, 4), (0, 1), (1, 2)], "63 voxel faces with white matter and 0 with CSF"),
        ([(2, 2), (1, 2)], "no grey matter"),
    ],
)
def test_grey_matter_needs_both_borders(runs, message):
    with pytest.raises(DataError, match=message):
        on_own_grid(stack(*runs))


def test_a_grid_elsewhere_is_refused():
    field = on_own_grid(stack((2, 2), (3, 4), (1, 2)))[0]
    affine = np.eye(4)
    affine[:3, 3] = 50
    with pytest.raises(DataError, match="outside the image"):
        layers_on_grid(field, Grid((5, 5, 5), affine), THIRDS)


def test_a_warp_carries_the_layers():
    class Bend:
        def move(self, points, sign=1):
            return points + sign * np.outer(np.sin(points[:, 0] / 8), [0, 1.5, 0])

        def undo(self, points):
            return self.move(points, -1)

    shape, affine = Shell().grid((0.5, 0.5, 0.5))
    field = field_from_segmentation(
        Segmentation(Grid(shape, affine), Shell().rim(shape, affine, False))
    )
    grid = Grid(*Shell().grid((0.8, 0.8, 0.8)))
    layers = layers_on_grid(field, grid, np.linspace(0, 1, 4), warp=Bend())
    points = voxel_centres(grid.shape, grid.affine).reshape(-1, 3)
    truth = Shell().depth(Bend().undo(points)).reshape(grid.shape)
    assert np.nanmean(np.abs(layers.depth_volume() - truth)) < 0.015
    assert np.isfinite(layers.depth_volume()[(truth > 0.1) & (truth < 0.9)]).all()
    assert layers.white_side[truth < -0.15].all()
    assert not layers.white_side[truth > 0.3].any()


def test_borders_that_were_grown_slice_by_slice_are_closed():
    pipe = Shell(4, 6.5, (1, 0.3, 0.2))
    shape, affine = pipe.grid((0.3, 0.3, 0.45))
    whole = pipe.rim(shape, affine, filled=True)
    drawn = whole * ndimage.binary_dilation(whole == 3, np.ones((3, 3, 1)))
    field, layers = on_own_grid(drawn, affine)
    assert field.repairs.closed > 500
    assert (
        np.nanmean(np.abs(layers.depth_volume() - pipe.depth(voxel_centres(shape, affine)))) < 0.02
    )


@pytest.mark.parametrize("density", [0.1, 0.3, 0.6])
def test_gaps_are_the_sets_that_scipy_labels(density):
    is_open = np.random.default_rng(0).random((23, 17, 11)) < density
    cells = np.random.default_rng(1).permutation(np.repeat(np.argwhere(is_open), 2, axis=0))
    count, numbers = _connected(cells)
    labels, expected = ndimage.label(is_open)
    assert count == expected == len(set(zip(numbers, labels[tuple(cells.T)], strict=True)))
    assert set(numbers) == set(range(count))


@pytest.mark.parametrize("shape", [(14, 9, 6), (1, 12, 12), (20, 20, 1)])
def test_unlabelled_voxels_take_the_nearest_border(shape):
    tissue = np.random.default_rng(0).choice(4, shape, p=[0.86, 0.02, 0.02, 0.1]).astype(np.uint8)
    is_open = (tissue == 0) & (np.random.default_rng(1).random(shape) < 0.02)
    seeds = (is_open, tissue == 1, tissue == 2)
    distances = [ndimage.distance_transform_cdt(~seed, "taxicab") for seed in seeds]
    expected = np.where(tissue == 0, np.argmin(distances, axis=0), tissue)
    assert np.array_equal(fill_behind_borders(tissue, np.flatnonzero(is_open.T)), expected)


def test_a_cut_through_the_cortex_is_no_gap():
    shape, affine = Shell().grid((0.4, 0.4, 0.4))
    rim = Shell().rim(shape, affine, filled=False)
    rim[:, :, -7:] = 0  # through the crown, with only CSF around the cut
    rim[:18][rim[:18] != 2] = 0  # the white border reaches further than the rest
    assert on_own_grid(rim, affine)[0].repairs.closed == 0


def test_real_depth_is_as_smooth_as_laynii_s_layers(shared_data):
    box = np.s_[300:440, 290:420]
    rim, peer = (nb.load(shared_data / f"laynii/sc_{name}.nii.gz") for name in ("rim", "layers"))
    depth = on_own_grid(rim.dataobj[box], rim.affine)[1].depth_volume()
    peer_depth = np.where(np.isfinite(depth), peer.dataobj[box] / 20, np.nan)

    def worst_bumps(values):
        bumps = np.abs(values - ndimage.convolve(values, np.full((3, 3, 1), 1 / 9)))
        return np.nanpercentile(bumps, 99.5)

    assert worst_bumps(depth) < worst_bumps(peer_depth)
