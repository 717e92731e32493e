"""The functions of a data set's features that a regression adds up."""

from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.settings import CURVED_DIMENSIONS, LEAD, MAX_CENTRES, REACH


@dataclass(frozen=True, eq=False)
class Basis:
    """A linear trend; with a `trend` its products; with `centres`, Gaussian bumps as well."""

    mean: Array
    scale: Array
    whitening: Array
    trend: Array | None = None
    centres: Array | None = None
    width: float = 1.0

    @classmethod
    def linear(cls, features: Array) -> "Basis":
        columns = features.astype(float)
        mean, spread = columns.mean(axis=0), columns.std(axis=0)
        varies = spread > 1e-6 * np.abs(mean) + 1e-30
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        standard = (columns - mean) * scale
        variance, directions = np.linalg.eigh(standard.T @ standard / len(standard))
        # Features are often nearly redundant. The floor keeps their differences from dominating.
        kept = np.flatnonzero(variance > 1e-3)[-CURVED_DIMENSIONS:]
        whitening = directions[:, kept] / np.sqrt(variance[kept] + 0.15)
        return cls(mean.astype(np.float32), scale.astype(np.float32), whitening.astype(np.float32))

    def whitened(self, features: Array) -> Array:
        return self._white(self._standardised(features)).T

    def _standardised(self, features: Array) -> Array:
        """With a row per feature, as work along a short last axis is slow."""
        standard = np.array(features.T, np.float32, order="C")
        if not np.isfinite(standard).all():
            standard = np.nan_to_num(standard)
        standard -= self.mean[:, np.newaxis]
        return np.multiply(standard, self.scale[:, np.newaxis], out=standard)

    def _white(self, standard: Array) -> Array:
        return (self.whitening.T @ standard).clip(-REACH, REACH)

    def __call__(self, features: Array) -> Array:
        standard = self._standardised(features)
        blocks = [LEAD * standard[:1], standard[1:]]
        if self.trend is not None:
            white = self._white(standard)
            along = (self.trend @ standard).clip(-REACH, REACH)
            blocks += [0.3 * white[i] * white[i:] for i in range(len(white))]
            blocks.append(0.3 * along * standard[self.scale > 0].clip(-REACH, REACH))
            if self.centres is not None:
                # Minus half the squared distances, in one product.
                points = np.vstack([white, (white**2).sum(axis=0) / -2, np.ones_like(along)])
                own = (self.centres**2).sum(axis=1) / -2
                centres = np.column_stack([self.centres, np.ones_like(own), own])
                near = (centres / self.width**2) @ points
                blocks.append(np.exp(np.maximum(near, -30, out=near), out=near))
        return np.vstack(blocks).T


def led_by(lead: Array, features: Array) -> Array:
    """The features with a further first one, laid out as a basis reads them fastest."""
    columns = np.empty((1 + features.shape[1], len(lead)), np.result_type(lead, features))
    columns[0], columns[1:] = lead, features.T
    return columns.T


def candidate_bases(linear: Basis, features: Array, slopes: Array, bumps: bool) -> list[Basis]:
    """From the simplest to the richest. `slopes` are those of a fit on the linear one."""
    trend = slopes * np.append(LEAD, np.ones(len(slopes) - 1))
    spread, dimensions = float((linear(features) @ slopes).std()), linear.whitening.shape[1]
    if not (spread and dimensions):
        return [linear]
    curved = replace(linear, trend=(trend / spread).astype(np.float32))
    if not bumps:
        return [linear, curved]
    white = linear.whitened(features)
    centres = white[farthest_points(white, min(len(white) * 2 // 3, MAX_CENTRES))]
    widths = np.array([1, 0.45, 0.2]) * dimensions**0.5
    return [linear, curved, *(replace(curved, centres=centres, width=float(w)) for w in widths)]


def farthest_points(points: Array, count: int, taken: Array | None = None) -> Array:
    """Up to `count` positions, each as far as can be from those before it and from `taken`."""
    distance = np.full(len(points), np.inf, dtype=np.float32)
    columns = np.ascontiguousarray(points.T)  # sums along a short last axis are slow

    def take(point: Array) -> None:
        np.minimum(distance, np.square(columns - point[:, np.newaxis]).sum(axis=0), out=distance)

    for point in [] if taken is None else taken:
        take(point)
    chosen: list[int] = []
    while len(chosen) < count and distance.max(initial=0) > 0:
        chosen.append(int(distance.argmax()))
        take(points[chosen[-1]])
    return np.array(chosen, dtype=int)
