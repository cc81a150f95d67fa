"""The benchmark's models in plain NumPy, so that the process of a peer need not import JAX."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_BUILT_IN = Path(__file__).parents[2] / "jaxhawkes" / "io" / "models"


class Model(NamedTuple):
    baseline: np.ndarray
    branching: np.ndarray
    kernel: dict[str, Any]

    @classmethod
    def named(cls, name: str) -> "Model":
        """A built-in model, or `dense_N`: N types, baselines 0.1, equal branching of radius 0.8, decay 1."""
        if name.startswith("dense_"):
            d = int(name.removeprefix("dense_"))
            return cls(np.full(d, 0.1), np.full((d, d), 0.8 / d), {"family": "exponential", "decay": 1.0})
        content = json.loads((_BUILT_IN / f"{name}.json").read_text("utf-8"))
        return cls(np.array(content["baseline"], float), np.array(content["branching"], float), content["kernel"])

    def ours(self) -> Any:
        import jaxhawkes as jh

        parameters = dict(self.kernel)
        family = {"exponential": jh.Exponential, "power_law": jh.PowerLaw}[parameters.pop("family")]
        return jh.Hawkes(self.baseline, self.branching, family(**parameters))

    @property
    def rates(self) -> np.ndarray:
        return np.linalg.solve(np.eye(len(self.baseline)) - self.branching.T, self.baseline)

    @property
    def rate(self) -> float:
        return float(self.rates.sum())

    def check_short_paths(self, who: str, counts: np.ndarray, bias: float = 0) -> None:
        """Raise unless the mean count in one unit of time is within `bias` and four standard errors of theory."""
        _check(who, counts.mean(), self.rate, 4 * counts.std() / np.sqrt(len(counts)) + bias * self.rate)

    def check_long_paths(self, who: str, sizes: list[int], expected: int, bias: float = 0) -> None:
        progeny = np.linalg.solve(np.eye(len(self.baseline)) - self.branching, np.ones(len(self.baseline)))
        variance = expected * float(self.rates @ progeny**2) / self.rate
        _check(who, float(np.mean(sizes)), expected, 4 * np.sqrt(variance / len(sizes)) + bias * expected)


def _check(who: str, mean: float, expected: float, allowed: float) -> None:
    if abs(mean - expected) > allowed:
        raise SystemExit(f"{who} has a mean of {mean:g} events, and theory {expected:g} ± {allowed:g}.")
