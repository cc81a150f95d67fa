"""What a model takes away from its intensity."""

from typing import Self

import jax

from jaxhawkes.core.frames import TypeOrder, labels_of
from jaxhawkes.core.pytrees import Record, as_real
from jaxhawkes.core.shapes import ByPair, Nested
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels.base import Kernel


class Inhibition(Record):
    """λ_j(t) = max(0, the linear intensity - Σ weights[i, j] · κ_i(m) · f'_ij(t - s)), summed over events.

    `weights` is `[source, target]` and is not negative. f' is `kernel`, or by default the model's own. So one pair
    can inhibit at first and excite later.

    >>> import jaxhawkes as jh
    >>> jh.Hawkes(1.0, 0.0, jh.Exponential(2.0), inhibition=Inhibition(0.5)).inhibition.weights.shape
    (1, 1)
    """

    weights: ByPair
    kernel: Kernel | None = None

    def __init__(self, weights: Nested, kernel: Kernel | None = None) -> None:
        if not isinstance(kernel, Kernel | None):
            raise HawkesError(f"kernel is {quote(kernel)}; it must be a Kernel, or None for the model's own.")
        self._set(weights=as_real("weights", weights), kernel=kernel)
        if any(labels := labels_of(weights)):
            self._set(_labels=labels)  # They wait beside the fields, until a model gives the order of its types.

    def arranged_by(self, place: str, order: TypeOrder) -> Self:
        """With its types in a model's order, and one number as a matrix of one pair."""
        weights = order.arrange(f"{place}.weights", self.weights, vars(self).get("_labels", ()))
        if weights.size == 1 and weights.ndim < 2:
            with jax.ensure_compile_time_eval():
                weights = weights.reshape(1, 1)
        return type(self)(weights, self.kernel and self.kernel.arranged_by(f"{place}.kernel", order))
