"""Choosing a warp's fields and their detail by two-fold cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from laminar_app.compute import parallel_map
from laminar_app.registration.bases import Prior
from laminar_app.registration.solver import System

NO_FIELD = Prior(0.0, 20.0)
_STEEP, _GENTLE = 40.0, 10.0
_RATIO = 1.4  # between one length and the next
_LENGTHS = 4.7 * _RATIO ** np.arange(8)  # mm, for cells of 3 mm
_FIRST, _FINEST_SIDEWAYS = 3, 3  # places in that list
_LEAST_SIZE = 0.5  # mm
# Neighbouring cortex shares veins and errors of the surfaces, which a rough field predicts better
# than the true one does. So the blocks that are held out are large, and detail has to earn its
# place by a margin of chi-square per cell.
_BLOCK = 4  # cells
_MARGIN, _LEAST_MARGIN = 0.011, 10.0
_SIDEWAYS_MARGINS = 2
_LEAST_SIDEWAYS = 0.1  # mm RMS; quirks of anatomy alone give nearly as much


def choose_priors(system: System, present: tuple[Prior, ...]) -> tuple[Prior, ...]:
    """For the two sideways fields and the one along the phase-encoding direction.

    Each is the smoothest whose held-out gain is within a margin of the best. The sideways ones
    have no size unless they gain several margins, and are polynomials if those do as well.
    """
    requests = system.requests
    odd = np.floor(requests.centres / (_BLOCK * requests.cell_size)).sum(axis=1) % 2 == 1
    if odd.all() or not odd.any():
        return present
    lengths = _LENGTHS * requests.cell_size / 3
    trial = Prior(max(present[0].size, _LEAST_SIZE), lengths[_FINEST_SIDEWAYS + 1], _STEEP)
    requests = requests.scaled(1 / requests.dispersion())
    first = system.solve((trial, trial, present[2]), requests=requests)
    requests = requests.scaled(1 / requests.after(first.moves).dispersion())
    sizes = system.sizes(first)
    halves = [requests.scaled(odd == half) for half in (False, True)]
    margin = max(_MARGIN * len(requests), _LEAST_MARGIN)

    @cache
    def gain(sideways: Prior, along: Prior) -> float:
        def one_way(side: int) -> float:
            step = system.solve((sideways, sideways, along), requests=halves[side])
            return float(halves[1 - side].gains(step.moves).sum())

        return sum(parallel_map(one_way, (0, 1)))

    sideways_size = float(np.sqrt(np.mean(sizes[:2] ** 2)))
    along = replace(present[2], size=max(float(sizes[2]), _LEAST_SIZE))
    sideways = NO_FIELD
    if (
        sideways_size >= _LEAST_SIDEWAYS
        and gain(trial, along) - gain(NO_FIELD, along) >= _SIDEWAYS_MARGINS * margin
    ):
        size = max(2 * sideways_size, _LEAST_SIZE)
        family = [Prior(size, length, _STEEP) for length in lengths[_FINEST_SIDEWAYS:]]
        sideways, best = _smoothest(family, 1, lambda prior: gain(prior, along), margin)
        if gain(cubic := Prior(size, np.inf), along) >= best - margin:
            sideways = cubic
    # Sharp local peaks are better served by a gentle roll-off: a steep one rings around them.
    (steep, steep_best), (gentle, gentle_best) = (
        _smoothest(
            [Prior(along.size, length, order) for length in lengths],
            start,
            lambda prior: gain(sideways, prior),
            margin,
        )
        for order, start in ((_STEEP, _FIRST), (_GENTLE, _FIRST + 2))
    )
    return sideways, sideways, gentle if gentle_best > steep_best + margin / 2 else steep


def _smoothest(
    family: list[Prior], place: int, gain: Callable[[Prior], float], margin: float
) -> tuple[Prior, float]:
    """The prior at which the gain has fallen `margin` below the best, and that best gain.

    `family` grows ever smoother, and the walk through it sets out from `place`. The length is
    interpolated, so that like images get like priors.
    """
    while place > 0 and gain(family[place - 1]) > gain(family[place]):
        place -= 1
    best = gain(family[place])
    while place + 1 < len(family) and gain(family[place + 1]) >= best - margin:
        place += 1
        best = max(best, gain(family[place]))
    prior = family[place]
    if place + 1 < len(family):
        share = (gain(prior) - best + margin) / (gain(prior) - gain(family[place + 1]))
        prior = replace(prior, length=float(prior.length * _RATIO**share))
    return prior, best
