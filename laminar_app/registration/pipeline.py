"""One registration from start to finish: fit, check on held-out cortex, keep what holds."""

from dataclasses import dataclass, field

import numpy as np

from laminar_app.compute import parallel_map, side_by_side
from laminar_app.geometry import Cortex, Grid
from laminar_app.registration.accuracy import LOST, expected_errors
from laminar_app.registration.boundary import Boundary, scores
from laminar_app.registration.fitter import Fit, Fitter
from laminar_app.registration.linear import Motions, find_linear
from laminar_app.registration.options import RegistrationOptions
from laminar_app.registration.result import Registration
from laminar_app.registration.scene import Scene
from laminar_app.registration.validation import (
    evidence,
    improves,
    is_harmless,
    overrules,
    shows_boundary,
)
from laminar_app.registration.warp import Warp

_LEAST_PROBES = 100
_LEAST_HINT = 1.0  # the evidence for a boundary that makes a field worth trying
_TISSUES = {1: "grey", -1: "white"}


@dataclass(eq=False)
class _Outcome:
    """`refined` is that fit, kept or not. `axis` is that of phase encoding, if it was sought."""

    boundary: Boundary
    unmoved: Fit
    linear: Fit
    kept: Fit
    refined: Fit | None = None
    axis: int | None = None
    notes: list[str] = field(default_factory=list)


def register(
    cortex: Cortex,
    image: np.ndarray,
    grid: Grid,
    options: RegistrationOptions,
    pe_direction: np.ndarray | None = None,
    acquired_axes: np.ndarray | None = None,
) -> Registration:
    """Fit `cortex`, already roughly in the world of `grid`, to the 3D `image`.

    Zero and NaN voxels hold no data. `pe_direction` is a unit world vector; without it, the best
    of the unit rows of the (3, 3) `acquired_axes` is used, which are the grid's by default.
    A registration that fails, or gains too little for its move, leaves the surfaces as they were.
    """
    scene = Scene.of(cortex, image, grid)
    probes = scene.probes
    if acquired_axes is None:
        acquired_axes = np.array([grid.axis_direction(number) for number in range(3)])
    outcome, fitter = _set_out(scene, options)
    if fitter:
        _fit(outcome, fitter, options, pe_direction, acquired_axes)
    unmoved, kept, notes = outcome.unmoved, outcome.kept, outcome.notes
    linear, axis, sign = outcome.linear, outcome.axis, outcome.boundary.sign

    failed = not shows_boundary(probes, kept.held_out)
    if failed:
        kept = linear = unmoved
        measured = np.isfinite(unmoved.held_out.contrast)
        notes, axis = [_failure_note(options, int(measured.sum()))], None
        errors = np.where(measured, max(LOST, scene.image.resolution), np.nan)
    else:
        errors = expected_errors(scene, kept, outcome.refined)
    if sign == -options.contrast_sign and not failed:
        notes.append(
            f"The image clearly shows {_TISSUES[sign]} matter as the brighter, though "
            f"{_TISSUES[-sign]} matter was expected of this acquisition. The image was believed."
        )
    if axis is not None:
        pe_direction = acquired_axes[axis]
        notes.insert(
            0,
            "The phase-encoding direction was not given. Of the image's axes, "
            f"{'ijk'[axis]} fitted best and was used.",
        )

    warp = Warp(np.eye(4)) if kept is unmoved else kept.warp.in_frame(scene.to_world)
    seen = np.isfinite(kept.held_out.contrast)
    moves = np.linalg.norm(kept.warp.move(probes.points) - probes.points, axis=1)
    return Registration(
        cortex=cortex if kept is unmoved else cortex.moved(warp.move),
        warp=warp,
        method=kept.method,
        failed=failed,
        notes=tuple(notes),
        pe_direction=pe_direction,
        pe_estimated=axis is not None,
        contrast_sign=sign,
        finest_scale=kept.finest_scale,
        resolution=scene.image.resolution,
        contrast_before=scene.per_vertex(unmoved.held_out.contrast),
        contrast_linear=scene.per_vertex(linear.held_out.contrast),
        contrast_after=scene.per_vertex(kept.held_out.contrast),
        disagreement=scene.per_vertex(np.where(seen, kept.held_out.disagreement, np.nan)),
        moved=scene.per_vertex(np.where(seen, moves, np.nan)),
        error=scene.per_vertex(errors),
    )


def _set_out(scene: Scene, options: RegistrationOptions) -> tuple[_Outcome, Fitter | None]:
    """There is no fitter if nothing is to be fitted, or nothing can be."""
    may_fit = options.method != "none" and len(scene.probes) >= _LEAST_PROBES
    found, _ = side_by_side(lambda: _polarity(scene, options), lambda: may_fit and scene.shapes)
    return found


def _polarity(scene: Scene, options: RegistrationOptions) -> tuple[_Outcome, Fitter | None]:
    """Try both signs of contrast, unmoved and after a linear search, and settle on one."""
    probes, sign = scene.probes, options.contrast_sign or 1
    pial_sign = _apparent_pial_sign(scene)
    boundaries = {s: Boundary(scene.image, s, pial_sign) for s in (sign, -sign)}
    given = parallel_map(lambda boundary: Fit.given(boundary, probes), boundaries.values())
    tried = {s: [fit.held_out] for s, fit in zip(boundaries, given, strict=True)}
    measured, fitters = np.isfinite(tried[sign][0].contrast), {}
    if options.method != "none" and measured.sum() >= _LEAST_PROBES:
        motions = Motions.of(probes[measured], options.dof)
        for s, (boundaries[s], start) in find_linear(scene.image, probes, motions).items():
            fitters[s] = Fitter(scene, motions, boundaries[s], start)
        moved = parallel_map(lambda f: Fit.given(f.boundary, probes, f.start), fitters.values())
        for s, fit in zip(fitters, moved, strict=True):
            tried[s].append(fit.held_out)
    if not options.contrast_sign:
        sign = max(tried, key=lambda s: max(evidence(probes, fit) for fit in tried[s]))
    elif overrules(probes, tried[sign], tried[-sign]):
        sign = -sign
    unmoved = Fit.given(boundaries[sign], probes)
    return _Outcome(boundaries[sign], unmoved, unmoved, unmoved), fitters.get(sign)


def _fit(
    outcome: _Outcome,
    fitter: Fitter,
    options: RegistrationOptions,
    pe_direction: np.ndarray | None,
    acquired_axes: np.ndarray,
) -> None:
    """Take each further step only if held-out cortex supports it. `rbr` is the thesis's, as is."""
    scene, unmoved = fitter.scene, outcome.unmoved
    probes, thesis = scene.probes, options.method == "rbr"

    def field_after(hint: Fit) -> Fit | None:
        if options.method == "linear" or evidence(probes, hint.held_out) < _LEAST_HINT:
            return None
        along = pe_direction
        if along is None:
            outcome.axis = fitter.best_axis(acquired_axes)
            along = acquired_axes[outcome.axis]
        direction = scene.direction_in_frame(along)
        return fitter.rbr(direction, options) if thesis else fitter.refined(direction)

    early, linear = side_by_side(lambda: field_after(unmoved), fitter.linear)
    if is_harmless(unmoved.held_out, linear.held_out, scene.image.resolution) or improves(
        probes, unmoved.held_out, linear.held_out
    ):
        outcome.linear = outcome.kept = linear
    if fit := early or field_after(linear):
        outcome.refined = None if thesis else fit
        if improves(probes, outcome.kept.held_out, fit.held_out):
            outcome.kept = fit
        elif thesis and outcome.kept is linear:
            outcome.kept = fit
            outcome.notes.append(
                "On held-out cortex, rbr gives no more contrast than linear registration."
            )
        elif outcome.kept is linear:
            outcome.notes.append(
                "On held-out cortex, a displacement field gives no more contrast than linear "
                "registration, so the linear result was kept."
            )
    if not shows_boundary(probes, outcome.kept.held_out):
        outcome.kept, outcome.notes = unmoved, []
    if outcome.kept is unmoved:
        outcome.notes.append(
            "The surfaces were kept where they started: the best linear fit would move them by "
            f"{linear.held_out.distance(probes.points):.1f} mm, and no fit gains enough contrast "
            "on held-out cortex to justify its move."
        )


def _apparent_pial_sign(scene: Scene) -> int:
    """The sign of contrast that most of the pial surface shows where it is."""
    probes, still = scene.probes.thinned(30000), Warp(np.eye(4))
    white, both = (Boundary(scene.image, 1, pial).contrast(probes, still) for pial in (0, 1))
    return -1 if np.nansum(scores(both - white)) < 0 else 1


def _failure_note(options: RegistrationOptions, measured: int) -> str:
    if measured < _LEAST_PROBES:
        cause = f"only {measured} points of the white surface have image data on both sides"
    else:
        cause = "the image shows no consistent grey-white contrast along the white surface"
    if options.method == "none":
        return f"The surfaces' position could not be confirmed: {cause}."
    return (
        f"Registration failed: {cause}. The surfaces were left where they were; "
        "look at them over the image before using this run."
    )
