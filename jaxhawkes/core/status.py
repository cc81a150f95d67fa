"""Whether a draw succeeded, and what to do if it did not."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import Record, is_concrete
from jaxhawkes.errors import HawkesError


class Code(IntEnum):
    OK = 0
    CAPACITY = 1
    MAX_PENDING = 2
    INVALID_MODEL = 3
    UNSTABLE = 4
    INVALID_WINDOW = 5
    INVALID_START = 6
    INVALID_ETA = 7
    INVALID_DELAY = 8
    MAX_EVENTS = 9
    MAX_WORK = 10
    TOO_LONG = 11
    INVALID_MARK = 13
    NO_STATIONARY_START = 14
    INVALID_PLACE = 15
    INVALID_PROFILE = 16
    INVALID_STEP = 17
    LONG_STEP = 18
    OVERLOADED = 24
    INVALID_SERVICE = 25
    HEAVY_KERNEL = 26
    LONG_QUEUE = 27


_MESSAGES = {
    Code.OK: "ok",
    Code.CAPACITY: "the events do not fit; raise capacity to at least {needed} and use the same key. "
    "Drawing another key instead would bias the sample against large clusters.",
    Code.MAX_PENDING: "too many events were waiting to be grown; raise max_pending and use the same key.",
    Code.INVALID_MODEL: "the model is invalid: a parameter is negative, NaN, infinite or outside its "
    "domain. Build the model outside jit and vmap to see which.",
    Code.UNSTABLE: "the model is unstable: the spectral radius of branching, at the greatest factor of any "
    "branching profile, must be below 1 in the working precision. "
    "Lower branching, or use `start=Empty()` or a History.",
    Code.INVALID_WINDOW: "the window is invalid: horizon and edges must be finite and not negative, and edges "
    "must increase, up to the horizon at most.",
    Code.INVALID_START: "the start is invalid: burn_in must be finite and not negative, every type must be one "
    "of the model's, no event of a history may be NaN or later than now, and its places and the "
    "impacts of its marks must be finite.",
    Code.INVALID_ETA: "eta is outside (0, max_tilt(model)), or the kernel has no exponential moment. "
    "Use tune(model).eta, or `start=Ancestral()`.",
    Code.INVALID_DELAY: "the kernel's sample(key) returned a negative or NaN delay; it must return one ≥ 0.",
    Code.MAX_EVENTS: "more events are expected than `max_events` allows; shorten the horizon or raise it.",
    Code.MAX_WORK: "the draw needs more work than `max_work` allows; raise `max_work`.",
    Code.TOO_LONG: "one call can start about 6·10⁹ clusters, and a pure sampler can count 10⁹ events of a path; "
    "shorten the horizon or split the batch.",
    Code.INVALID_MARK: "a mark was NaN, or its impact negative or NaN; mend sample, sample_weighted or impact.",
    Code.INVALID_PLACE: "a place was NaN; the spread's sample(key, m) must return two numbers.",
    Code.INVALID_PROFILE: "the profile's factor(t) was negative, NaN or above its bound(); correct bound(). If it "
    "holds, your own kernel or marks gave a NaN.",
    Code.INVALID_STEP: "the step is invalid: dt must be finite and not negative, observed times must be sorted "
    "and lie from 0 to dt, types must be the model's, and weights and impacts must be finite and not negative.",
    Code.LONG_STEP: "the step needs over 10⁸ candidates; the model may explode. Shorten dt or within.",
    Code.NO_STATIONARY_START: "with inhibition, a stationary start needs kernels that fade exponentially or end. "
    "Use `start=Empty()` with a `burn_in`.",
    Code.OVERLOADED: "the load is 1 or more, so one server has no steady state. Shorten the services.",
    Code.INVALID_SERVICE: "the law of the services is invalid, or its tail is too heavy: it needs valid "
    "parameters, draws of at least 0 and an exponential moment. A PowerLaw has one only with a taper.",
    Code.HEAVY_KERNEL: "the kernel's tail is too heavy: with an infinite mean delay, infinitely many clusters "
    "outlast time 0. Give a PowerLaw a taper, or an exponent above 2.",
    Code.LONG_QUEUE: "one draw of a queue may be expected to take 2²⁵ events, or 2¹⁸ in float32. "
    "They grow with the horizon, and quickly as the load or the spectral radius nears 1. Lower these, or in "
    'float32 call jax.config.update("jax_enable_x64", True).',
}


class Status(Record):
    """Why a draw failed. `code` is 0 for success, and `needed` is the capacity that the events need."""

    code: Array
    needed: Array

    @property
    def message(self) -> str:
        """The cause and the remedy; for a batch, those of each kind of failure in it."""
        codes = np.asarray(self.code)
        texts = []
        for code in np.unique(codes[codes != Code.OK]):
            share = f"{(codes == code).sum()} of {codes.size} draws: " if codes.ndim else ""
            texts.append(share + _MESSAGES[Code(code)].format(needed=np.max(self.needed)))
        return "\n".join(texts) or _MESSAGES[Code.OK]

    def __repr__(self) -> str:
        readable = isinstance(self.code, Array | np.ndarray | np.generic) and is_concrete(self)
        return f"Status({self.message!r})" if readable else f"Status(code={self.code}, needed={self.needed})"


def explain(code: int) -> str:
    return _MESSAGES[Code(code)]


class Failed(HawkesError):
    """A fault that showed only while drawing. A pure sampler turns it back into a status."""

    code: int


def failure(code: int, message: str | None = None) -> Failed:
    error = Failed(message or explain(code))
    error.code = code
    return error


def first_failure(*codes: ArrayLike) -> Array:
    """The first of `codes` that is not OK."""
    result = jnp.int32(Code.OK)
    for code in reversed(codes):
        result = jnp.where(jnp.asarray(code) != 0, jnp.asarray(code, jnp.int32), result)
    return result


def unless(condition: ArrayLike, code: Code) -> Array:
    """OK where `condition` holds, else `code`."""
    return jnp.where(condition, jnp.int32(Code.OK), jnp.int32(code))
