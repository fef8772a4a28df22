"""A method as a linear operator on one region's voxels, and what that does to signal and noise."""

from dataclasses import dataclass

import numpy as np

from laminar_app.extraction.correlation import NoiseCorrelation
from laminar_app.extraction.design import Design
from laminar_app.extraction.methods import least_squares_of_columns, unmixing
from laminar_app.extraction.terms import RegionModel, Voxels
from laminar_app.extraction.tissues import OFFSETS


@dataclass(frozen=True, eq=False)
class Figures:
    """What an operator does, for k = L + 2 tissues. NaN where it has no estimate.

    leakage:    (k, k) what each estimate (row) takes from each tissue (column) of the model's
                truth. With neighbours, one more column holds what it takes from all of them.
    covariance: (k, k) of the estimates, for voxels whose noise has unit variance.
    volumes:    (k,) how many voxels each tissue fills.
    """

    leakage: np.ndarray
    covariance: np.ndarray
    volumes: np.ndarray

    @property
    def noise_gain(self) -> np.ndarray:
        """(k,) an estimate's noise over one voxel's."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def amplification(self) -> np.ndarray:
        """(k,) an estimate's noise over that of a mean of as many pure, independent voxels."""
        return self.noise_gain * np.sqrt(self.volumes)

    @property
    def correlation(self) -> np.ndarray:
        return self.covariance / np.outer(self.noise_gain, self.noise_gain)


@dataclass(frozen=True, eq=False)
class Operator:
    """(m, n) `weights`, whose first rows estimate the tissues that the (k,) `estimated` marks.

    `offset_weights` is (n, 4 k) float32: those of every tissue, for each of the `OFFSETS`.
    """

    weights: np.ndarray
    estimated: np.ndarray
    leverages: np.ndarray | None
    figures: Figures
    offset_weights: np.ndarray | None = None

    def as_tissues(self, values: np.ndarray) -> np.ndarray:
        """(..., m) values as (..., k), with zero for a tissue that is not estimated."""
        full = np.zeros((*values.shape[:-1], len(self.estimated)))
        full[..., self.estimated] = values[..., : self.estimated.sum()]
        return full


def operator_of(
    model: RegionModel, kind: str, noise: NoiseCorrelation | None, patches: np.ndarray | None
) -> Operator:
    """`kind` is a method of `unmixing`. With the (n,) `patches` it has their leverages."""
    full, truth = model.full, model.truth
    if kind == "glm":
        weights, estimated = least_squares_of_columns(full.columns, noise), full.present
    else:
        weights = unmixing(model.plain, kind)
        estimated = np.isfinite(weights[:, 0])
        weights = weights[estimated]
    leverages = None
    if patches is not None:
        leverages = np.array(
            [
                weights[:, members] @ full.columns[members]
                if kind == "glm"
                else np.diag(weights[:, members].sum(axis=1))
                for members in (patches == patch for patch in range(patches.max() + 1))
            ]
        )
    wanted, count = weights[: estimated.sum()], len(estimated)
    sources = truth.fractions
    if truth.nuisance is not None:
        sources = np.column_stack([sources, truth.nuisance.sum(axis=1)])
    leakage, covariance = np.zeros((count, sources.shape[1])), np.zeros((count, count))
    leakage[estimated] = wanted @ sources
    covariance[np.ix_(estimated, estimated)] = wanted @ (
        noise.times(wanted.T) if noise else wanted.T
    )
    figures = Figures(leakage, covariance, model.plain.totals)
    return Operator(weights if patches is not None else wanted, estimated, leverages, figures)


def offset_weights(
    model: RegionModel, kind: str, noise: NoiseCorrelation | None, voxels: Voxels
) -> np.ndarray:
    """(n, 4 k) float32 weights of the same voxels, were the surfaces at each of the `OFFSETS`."""
    fitted = kind == "glm"
    design = model.full if fitted else model.plain
    tissues = voxels.scanned if fitted and model.voxel_model == "scanner" else voxels.boxed
    tissues = tissues or voxels.scanned
    assert tissues is not None
    tissues = tissues.at(design.voxels)
    weights = np.zeros((len(design.voxels), len(OFFSETS), len(design.present)), np.float32)
    for number, offset in enumerate(OFFSETS):
        change = tissues.change(*offset)
        if fitted:
            moved = design.plus(change if model.gain is None else model.gain[:, None] * change)
            weights[:, number, moved.present] = _solved(moved, noise)
        else:
            weights[:, number] = unmixing(design.plus(change), kind).T
    return weights.reshape(len(weights), -1)


def _solved(design: Design, noise: NoiseCorrelation | None) -> np.ndarray:
    """(n, present tissues). The normal equations are exact enough for a range, and quicker."""
    weighted = noise.solve(design.columns, 1e-5) if noise else design.columns
    inverse = np.linalg.pinv(design.columns.T @ weighted, rcond=1e-12)
    return weighted @ inverse[:, : design.present.sum()]
