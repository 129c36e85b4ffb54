"""How much the bands of `band_cells` change, and how smooth their spectrum is, over each run of some epochs."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jsleep.data.quality.band_cells import BAND_HZ, BLOCKS, CELL_VARIANCE, LOWEST_HZ, Cells

FEWEST_CLEAR = 6
LEVEL_VARIANCE = CELL_VARIANCE / BLOCKS


def _sums(values: Any, width: int) -> Any:
    """The sum of every `width` consecutive rows, by doubling: a running sum would lose too much in float32."""
    if width == 1:
        return values
    halves = _sums(values, width // 2)
    both = halves[: -(width // 2)] + halves[width // 2 :]
    return both[:-1] + values[width - 1 :] if width % 2 else both


class Windows:
    """Figures for every run of `width` epochs, over the bands that are clear in it. Those of change are 1 by chance.

    Only the first `count` epochs are real.
    """

    def __init__(self, cells: Cells, width: int, count: Any) -> None:
        self.cells, self.width, self.count = cells, width, count
        self.xp = cells.level.__array_namespace__()
        self.clear = 5 * self.sum(cells.spoilt) < width
        self.n_clear = self.clear.sum(axis=1)
        self.is_clear = self.n_clear >= FEWEST_CLEAR
        self.level = self.mean(cells.level)
        waxing, reshaping = self.mean(cells.waxing), self.mean(cells.reshaping)
        self.waxing, self.most_waxing = self._over_bands(waxing), (waxing * self.clear).max(axis=1)
        self.reshaping = self._over_bands(reshaping)
        self.most_reshaping = (reshaping * self.clear).max(axis=1)

    def sum(self, values: Any) -> Any:
        return _sums(values.astype(np.float32), self.width)

    def mean(self, values: Any) -> Any:
        return self.sum(values) / self.width

    def all(self, values: Any) -> Any:
        return self.sum(values) == self.width

    def covered(self, passed: Bool[Any, " windows"], margin: int = 0) -> Bool[Any, " epochs"]:
        """The epochs of these windows, less a `margin` at each end where a lenient test lets EEG slip in."""
        xp, last = self.xp, self.count - self.width
        passed = passed & (xp.arange(len(passed)) <= last)
        padded = xp.pad(passed, self.width - margin - 1).astype(np.float32)
        lost = _sums(padded, self.width - 2 * margin) > 0
        epochs = xp.arange(len(lost))
        at_the_end = (self.count - margin <= epochs) & (epochs < self.count) & passed[xp.maximum(last, 0)]
        return lost | ((epochs < margin) & passed[0]) | at_the_end

    def _over_bands(self, values: Float[Any, "windows bands"]) -> Any:
        return (values * self.clear).sum(axis=1) / self.xp.maximum(self.n_clear, 1)

    def _variance(self, values: Float[Any, "epochs bands"]) -> Any:
        values = values - values[:1]  # Smaller numbers round less.
        return (self.mean(values**2) - self.mean(values) ** 2) * self.width / (self.width - 1)

    @functools.cached_property
    def change(self) -> Any:
        """How much the bands' levels vary from epoch to epoch."""
        return self._over_bands(self._variance(self.cells.level)) / LEVEL_VARIANCE

    @functools.cached_property
    def change_of_shape(self) -> Any:
        """As `change`, without the variation that all bands share."""
        xp = self.xp
        shares = (self.clear / xp.maximum(self.n_clear, 1)[:, None]).astype(np.float32)
        epochs = xp.arange(len(shares))[:, None] + xp.arange(self.width)[None]
        together = (xp.take(self.cells.level, epochs, axis=0) @ shares[..., None])[..., 0]
        apart = self.change - together.var(axis=1, ddof=1) / LEVEL_VARIANCE
        return apart * self.n_clear / xp.maximum(self.n_clear - 1, 1)

    @functools.cached_property
    def change_of_power(self) -> Float[Any, "windows bands"]:
        """How much each band's whole power varies. For a wave that repeats, it is less than by chance."""
        return self._variance(self.cells.power) * BAND_HZ * 2 * BLOCKS

    @functools.cached_property
    def bumps(self) -> Any:
        """How far the mean spectrum lies from a cubic in log frequency, as a standard deviation of log power."""
        hz = LOWEST_HZ + BAND_HZ * (np.arange(self.level.shape[1], dtype=np.float32) + 0.5)
        # Least squares over each window's clear bands, by Gram-Schmidt: the last row is left with the residual.
        rows = [np.log(hz / 10)[None] ** power * self.clear for power in range(4)] + [self.level * self.clear]
        while len(rows) > 1:
            term, *rest = rows
            unit = term / self.xp.sqrt((term**2).sum(axis=1, keepdims=True) + 1e-12)
            rows = [row - (row * unit).sum(axis=1, keepdims=True) * unit for row in rest]
        return self.xp.sqrt((rows[0] ** 2).sum(axis=1) / self.xp.maximum(self.n_clear - 4, 1))

    @functools.cached_property
    def spread(self) -> Any:
        """The standard deviation of the mean spectrum's log power."""
        return self.xp.sqrt(self._over_bands((self.level - self._over_bands(self.level)[:, None]) ** 2))
