import numpy as np
import pytest

from laminar_app.errors import DataError
from laminar_app.extraction.acquisition import Acquisition
from laminar_app.extraction.capacity import foreseen, supported_layers
from laminar_app.extraction.terms import Scene, Terms, Voxels
from laminar_app.extraction.tissues import ImagedTissues
from laminar_app.geometry import Cortex, Grid
from laminar_app.layering.levelset import layers_from_surfaces
from laminar_app.layering.mesh_route import layers_from_mesh
from laminar_app.settings.layering import DivisionSettings
from laminar_app.simulation.banks import Banks
from laminar_app.simulation.layout import rigid
from laminar_app.simulation.scans import PROFILES, Sulcus
from laminar_app.workflow.shared.layering import layer_surfaces
from laminar_app.workflow.shared.voxel_model import surface_boundaries
from tests.extraction.phantoms import GRID, SCAN, cap, rms, scene, steps, unmixed

TRUTH = np.array([96.0, 104, 100])


def errors(own, rows, images, truth, terms):
    """Of the mean profile, without the terms and with them."""
    results = (unmixed(own, rows, images, terms=t)[1]["glm"] for t in (None, terms))
    return [rms(result.signals.mean(axis=0)[1:-1] - truth) for result in results]


SLAB = Grid(
    (24, 24, 22),
    rigid([12, -9, 20], [0, 0, 2]) @ np.diag([0.8] * 3 + [1]) @ rigid([0] * 3, [-11.5, -11.4, -10]),
)


def first_bank(phantom, banks, route=layers_from_mesh):
    """A scene, and the rows of the middle of its first bank."""
    cortex = Cortex.from_surfaces(*phantom.surfaces())
    layers = route(cortex, SLAB, np.linspace(0, 1, 4))
    chosen = np.abs(cortex.white[:, :2]).max(axis=1) < 6
    chosen[len(cortex) // banks :] = False
    return Scene(layers, cortex=cortex), np.flatnonzero(chosen[layers.owner])


@pytest.mark.parametrize("blur", [(1.0, 1.0, 1.0), (0, 1.6, 0.5)])
def test_point_spread(blur):
    image = SCAN.image(steps(TRUTH), 85, 115, blur)
    without, mended = errors(scene(), cap(), [image], TRUTH, Terms(psf_fwhm=blur))
    assert mended < 0.2 * without


def test_bias_field():
    rows, layers = cap(), scene().layers
    grey = GRID.volume(layers.voxels[rows], layers.grey[rows])
    gain = 1 + 0.3 * SCAN.centres[..., 0] / 11
    image = SCAN.image(steps(TRUTH), 85, 115) * gain / np.average(gain, weights=grey)
    without, mended = errors(scene(), rows, [image], TRUTH, Terms(bias_degree=2))
    assert mended < 0.2 * without


@pytest.mark.parametrize("radius", [1e5, 30, 12])
def test_a_profile_is_not_taken_for_a_bias_field(radius):
    phantom = Banks(width=16, radius=radius)
    own, rows = first_bank(phantom, 3)
    image = phantom.render(lambda d: 100 + 8 * d.clip(0, 2.5), SLAB.shape, SLAB.affine, 3)
    plain, fitted = (
        unmixed(own, rows, [image], terms=Terms(bias_degree=d))[1]["glm"] for d in (0, 4)
    )
    np.testing.assert_allclose(fitted.signals, plain.signals, atol=0.3)


@pytest.mark.parametrize("route", [layers_from_mesh, layers_from_surfaces])
def test_a_response_on_the_facing_bank(route):
    own, rows = first_bank(Sulcus(), 2, route)
    images = Sulcus().images(PROFILES["flat"], SLAB.shape, SLAB.affine)[::-1]
    without, mended = errors(own, rows, images[:1], 0, Terms(neighbours=True))
    assert without > 0.01
    assert mended < 0.25 * without
    assert errors(own, rows, images[1:], 1, Terms(neighbours=True))[1] < 0.03


@pytest.mark.parametrize("sign", ["dark", "noisy"])
def test_veins(sign):
    random, veins = np.random.default_rng(0), SCAN.veins()
    clean = SCAN.image(steps(TRUTH), 85, 115) * (1 - 0.7 * veins)
    images = [clean + (3 + 10 * veins) * SCAN.noise(random) for _ in range(40)]
    without, mended = errors(scene(), cap(), images, TRUTH, Terms(veins=(sign,)))
    assert mended < 0.3 * without
    removed = unmixed(scene(), cap(), images, terms=Terms(veins=(sign,)))[0].model.removed
    assert removed[1] < removed[3] < 0.3


def test_hardly_a_vein_is_found_where_there_is_none():
    random = np.random.default_rng(0)
    clean = SCAN.image(lambda d: 100 + 10 * PROFILES["ramp"](d), 70, 140) * (
        1 + SCAN.centres[..., 1] / 50
    )
    images = [clean + 5 * SCAN.noise(random) for _ in range(20)]
    plan, _ = unmixed(scene(), cap(), images, terms=Terms(veins=("dark", "noisy")))
    assert plan.model.removed.max() < 0.01


@pytest.mark.parametrize(("route", "blur"), [("mesh", ()), ("mesh", (1, 1, 1)), ("levelset", ())])
def test_boxes_are_as_if_all_their_boundaries_were_drawn(route, blur):
    cortex, options = scene().cortex, DivisionSettings(layering=route)
    layers = layer_surfaces(cortex, GRID, options, print)
    boundaries = surface_boundaries(cortex, options)
    rows = np.flatnonzero(cortex.middle[layers.owner, 0] > 2)
    boxed = Voxels.of(boundaries, layers, [rows], None, blur).boxed
    boxes = Acquisition.of_boxes(GRID).blurred(GRID, blur)
    drawn = ImagedTissues.of(boundaries, layers.bounds, boxes, GRID, layers.voxels[rows])
    np.testing.assert_allclose(boxed.beneath, drawn.beneath, atol=1e-4)


def test_a_map_of_statistics_has_no_bias_field():
    with pytest.raises(DataError, match="intensities"):
        unmixed(scene(), cap(), [SCAN.noise(np.random.default_rng(0))], terms=Terms(bias_degree=1))


@pytest.mark.parametrize(("count", "blur"), [(3, ()), (4, ()), (3, (1.0, 1.0, 1.0))])
def test_amplification_is_foreseen_from_geometry(count, blur):
    own = scene(count)
    result = unmixed(own, cap(count), [np.ones(GRID.shape)], terms=Terms(psf_fwhm=blur))[1]["glm"]
    boxes = Acquisition.of_boxes(GRID).blurred(GRID, blur)
    _, expected = foreseen(own.cortex.pial - own.cortex.white, boxes, count, 0)
    assert expected == pytest.approx(result.figures.amplification[1:-1].max(), rel=0.15)


def test_supported_layers():
    def count(sizes, normal=(0, 0, 1), blur=()):
        grid = Grid((9, 9, 9), np.diag([*sizes, 1]))
        boxes = Acquisition.of_boxes(grid).blurred(grid, blur)
        return supported_layers(2.6 * np.array([normal], float), boxes)

    assert [count([size] * 3) for size in (0.5, 0.8, 1.2, 3)] == [5, 3, 2, 1]
    assert count([0.8] * 3, blur=(1.2,) * 3) < 3
    assert count([0.5, 0.5, 2]) < count([0.5, 0.5, 2], (1, 0, 0))
