"""The lengths that a catalogue can show, which start and bound a spread, and what its repeated places do."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.inference.fitting.codings import Coding
from jaxhawkes.inference.places.smoothing import neighbour_distances
from jaxhawkes.marks import GutenbergRichter, Marks
from jaxhawkes.space import GaussianSpread, PowerLawSpread, Spread

_MANY_REPEATS = 0.02


class Scales(NamedTuple):
    near: float
    """The median distance to the nearest other place."""
    across: float
    """The region's diagonal."""
    n_places: int
    n_repeats: int
    """The events at a place that an earlier one had."""
    step: float
    """To which places seem to be rounded, or 0 if few of them repeat."""
    marks_spread: float

    @staticmethod
    def of(region: np.ndarray, places: np.ndarray, marks: np.ndarray | None) -> "Scales":
        distinct, counts = np.unique(places, axis=0, return_counts=True)
        gaps, n_repeats = neighbour_distances(distinct, 1), len(places) - len(distinct)
        step = float(np.quantile(gaps[counts > 1], 0.25)) if n_repeats > _MANY_REPEATS * len(places) else 0.0
        across, spread = float(np.hypot(*np.ptp(region, axis=0))), 1.0 if marks is None else float(np.std(marks))
        return Scales(float(np.median(gaps)), across, len(places), n_repeats, step, spread or 1.0)

    def spread(self, family: str, width: float, law: Marks | None) -> Spread:
        reference = float(np.min(law.lower)) if isinstance(law, GutenbergRichter) else 0.0
        width = max(width, self.step)
        return (
            GaussianSpread(width, 0, reference) if family == "gaussian" else PowerLawSpread(width, 1, 0, reference)
        )

    def codings(self, spread: Spread, law: Marks | None) -> dict[str, Coding | None]:
        """Repeats would drive a width to 0, so it stops at that of the rounding: its peak then fills one cell."""
        if not isinstance(spread, GaussianSpread | PowerLawSpread):
            return {}
        least = self.step / np.sqrt(2 * np.pi) or self.near * 1e-4
        size, steepest = Coding(self.near, least, 100 * self.across, logarithmic=True), 5 / self.marks_spread
        # The width is exponential in the mark, which suits a magnitude and not a size.
        grows = isinstance(law, GutenbergRichter) or (law is not None and np.any(spread.growth))
        return {
            "space.spread.sigma": size,
            "space.spread.scale": size,
            "space.spread.tail": Coding(low=0.01, high=100, logarithmic=True),
            "space.spread.growth": Coding(1 / self.marks_spread, -steepest, steepest) if grows else None,
        }

    def doubts_about(self, spread: Spread, branching: np.ndarray) -> tuple[str, ...]:
        """Whether the repeats may have shaped the fitted spread."""
        if not self.step or not branching.any():
            return ()
        near = np.asarray(jax.device_put(spread).share_within(self.step**2))
        if np.where(branching > 0, near, 0).max() < 0.1:
            return ()
        return (
            f"{self.n_repeats:,} of {self.n_places:,} events repeat the place of an earlier one, as if places "
            f"were rounded to about {self.step:.2g}. Repeats pull the spread towards 0, so its width is held "
            "above that of the rounding, and the fit means little at shorter distances. Move each place at random "
            f"by up to {self.step / 2:.2g} in x and y, or give a spread and fix it.",
        )
