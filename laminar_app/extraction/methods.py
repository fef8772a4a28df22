"""The ways to unmix. Each is a linear operator from a design's voxels to its tissues."""

import numpy as np

from laminar_app.extraction.correlation import NoiseCorrelation
from laminar_app.extraction.design import Design


def unmixing(design: Design, method: str, gls_fwhm: float = 0.0) -> np.ndarray:
    """(L + 2, n) weights. The row of a tissue that the method cannot estimate is NaN.

    `regularised` depends on the data as well: see `unmixer`.
    """
    if method == "glm":
        return least_squares(design, gls_fwhm)
    if method == "interpolation":
        return _weighted_means(design.fractions.clip(0) * design.present)
    if method == "classification":
        winners = design.fractions.argmax(axis=1)
        return _weighted_means(np.eye(design.fractions.shape[1])[winners])
    raise ValueError(f"unknown method {method!r}")


def least_squares(design: Design, gls_fwhm: float = 0.0) -> np.ndarray:
    """(XᵀΩ⁻¹X)⁻¹XᵀΩ⁻¹, where Ω is the identity for a `gls_fwhm` of 0 mm."""
    noise = NoiseCorrelation(design.grid, design.voxels, gls_fwhm) if gls_fwhm > 0 else None
    weights = np.full(design.fractions.shape[::-1], np.nan)
    weights[design.present] = least_squares_of_columns(design.columns, noise)[
        : design.present.sum()
    ]
    return weights


def least_squares_of_columns(columns: np.ndarray, noise: NoiseCorrelation | None) -> np.ndarray:
    """(m, n) weights for (n, m) independent columns."""
    # An orthonormal basis keeps the accuracy that the normal equations would halve.
    triangle = np.linalg.qr(columns, "r")
    basis = columns @ np.linalg.inv(triangle)
    weighted = noise.solve(basis) if noise else basis
    return np.linalg.inv(weighted.T @ basis @ triangle) @ weighted.T


def _weighted_means(weights: np.ndarray) -> np.ndarray:
    totals = weights.sum(axis=0)
    return (weights / np.where(totals > 0, totals, np.nan)).T
