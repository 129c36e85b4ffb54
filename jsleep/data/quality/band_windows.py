"""How much the bands of `band_cells` change, and how smooth their spectrum is, over each run of some epochs."""

import functools

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jsleep.data.quality.band_cells import BAND_HZ, BLOCKS, CELL_VARIANCE, LOWEST_HZ, Cells

FEWEST_CLEAR = 6
LEVEL_VARIANCE = CELL_VARIANCE / BLOCKS


class Windows:
    """Figures for every run of `width` epochs, over the bands that are clear in it. Those of change are 1 by chance."""

    def __init__(self, cells: Cells, width: int) -> None:
        self.cells, self.width = cells, width
        self.clear = self.mean(cells.spoilt) < 0.2
        self.n_clear = self.clear.sum(axis=1)
        self.is_clear = self.n_clear >= FEWEST_CLEAR
        self.level = self.mean(cells.level)
        waxing, reshaping = self.mean(cells.waxing), self.mean(cells.reshaping)
        self.waxing, self.most_waxing = self._over_bands(waxing), (waxing * self.clear).max(axis=1)
        self.reshaping, self.most_reshaping = (
            self._over_bands(reshaping),
            (reshaping * self.clear).max(axis=1),
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        sums = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0, dtype=float)
        return (sums[self.width :] - sums[: -self.width]) / self.width

    def covered(self, passed: Bool[np.ndarray, " windows"], margin: int = 0) -> Bool[np.ndarray, " epochs"]:
        """The epochs of these windows, less a `margin` at each end where a lenient test lets EEG slip in."""
        lost = np.convolve(passed, np.pad(np.ones(self.width - 2 * margin), margin)) > 0
        lost[:margin] |= passed[0]
        lost[len(lost) - margin :] |= passed[-1]
        return lost

    def _over_bands(self, values: Float[np.ndarray, "windows bands"]) -> np.ndarray:
        return (values * self.clear).sum(axis=1) / np.maximum(self.n_clear, 1)

    def _variance(self, values: Float[np.ndarray, "epochs bands"]) -> np.ndarray:
        return (
            (self.mean(np.square(values, dtype=float)) - self.mean(values) ** 2)
            * self.width
            / (self.width - 1)
        )

    @functools.cached_property
    def change(self) -> np.ndarray:
        """Of the bands' levels from epoch to epoch."""
        return self._over_bands(self._variance(self.cells.level)) / LEVEL_VARIANCE

    @functools.cached_property
    def change_of_shape(self) -> np.ndarray:
        """The same, without what all bands do together."""
        shares = self.clear / np.maximum(self.n_clear, 1)[:, None]
        together = np.einsum("wbe,wb->we", sliding_window_view(self.cells.level, self.width, axis=0), shares)
        own = self.change - together.var(axis=1, ddof=1) / LEVEL_VARIANCE
        return own * self.n_clear / np.maximum(self.n_clear - 1, 1)

    @functools.cached_property
    def change_of_power(self) -> Float[np.ndarray, "windows bands"]:
        """Of each band's whole power. A wave that repeats has less than chance gives."""
        return self._variance(self.cells.power) * BAND_HZ * 2 * BLOCKS

    @functools.cached_property
    def bumps(self) -> np.ndarray:
        """How far the mean spectrum lies from a smooth curve, as a standard deviation of log power."""
        hz = LOWEST_HZ + BAND_HZ * (np.arange(self.level.shape[1]) + 0.5)
        terms = np.vander(np.log(hz / 10), 4)
        weighted = terms.T[None] * self.clear[:, None]
        fit = np.linalg.solve(weighted @ terms + 1e-9 * np.eye(4)[None], weighted @ self.level[..., None])
        squares = (np.square(self.level - fit[..., 0] @ terms.T) * self.clear).sum(axis=1)
        return np.sqrt(squares / np.maximum(self.n_clear - 4, 1))

    @functools.cached_property
    def spread(self) -> np.ndarray:
        """The standard deviation of the mean spectrum's log power."""
        return np.sqrt(self._over_bands(np.square(self.level - self._over_bands(self.level)[:, None])))
