"""The Hessian from differences of the exact gradient, with a check of its accuracy.

The search has compiled the gradient already, where second derivatives would be the largest program of all.
"""

from collections.abc import Callable

import numpy as np

from jaxew._models.coordinates import Box

# In standard errors. Truncation and rounding then each leave a relative error of about 1e-10.
_STEP = 1e-5
# The most relative error that a Hessian may bring to its inverse.
_TOLERANCE = 1e-6


def hessian(
    gradient: Callable[[np.ndarray], np.ndarray],
    z: np.ndarray,
    box: Box,
    squares: np.ndarray,
    held: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' Hessian, 0 along `held` coordinates, and whether it is as good as the exact one.

    `squares` are the sums of the squared scores.
    """

    def representable(shift: np.ndarray) -> np.ndarray:
        return z + shift - z

    def change(shift: np.ndarray) -> np.ndarray:
        return np.where(held, 0.0, gradient(z + shift) - gradient(z - shift)) / 2

    identity, floor = np.eye(z.shape[1]), np.where(box.linear, 0.0, 1.0)
    reach = representable(np.where(held, 0.0, _STEP / np.sqrt(np.maximum(squares, floor))))
    has_room = (z - reach >= box.low) & (z + reach <= box.high)
    reach = np.where(has_room, reach, 0.0)
    slopes = (
        np.stack([change(reach * axis) for axis in identity], axis=-1) / np.where(held, 1.0, reach)[:, None]
    )

    # Noise, a kink or too long a step shows as asymmetry, or as a miss along one more direction.
    oblique = representable(reach * np.sqrt(np.linspace(0.3, 0.7, len(identity))))
    miss = change(oblique) - np.einsum("nij,nj->ni", slopes, oblique)
    root = np.where(held, np.inf, np.sqrt(np.abs(np.einsum("nii->ni", slopes))))
    scaled = slopes / (root[:, :, None] * root[:, None]) - held[:, None] * identity
    error = np.maximum(
        np.abs(scaled - scaled.mT).max(axis=(1, 2)),
        np.abs(miss / root).max(axis=1) / np.where(held, np.inf, root * reach).min(axis=1),
    )
    eigenvalues = np.linalg.eigvalsh(np.where(np.isfinite(error)[:, None, None], scaled, 0.0))
    return (slopes + slopes.mT) / 2, error < _TOLERANCE * np.abs(eigenvalues).min(axis=1)
