"""Compiling a function of given events in the way that suits their number."""

from collections.abc import Callable
from typing import TypeVar

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.likelihood.inputs import Given
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes

T = TypeVar("T")

_MANY_FOR_EXPONENTIALS = 2**18
_MANY_FOR_OTHER_KERNELS = 2**15


def by_size(*static_argnums: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`kept`, for a `function(model, given, ...)`.

    With the engine's options these functions compile in half the time and run half as long again, so only a call
    on many events does without them.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        for_few = kept(lenient(function), static_argnums=static_argnums, compiler_options=for_the_engine)
        for_many = kept(lenient(function), static_argnums=static_argnums)

        def call(model: Hawkes, given: Given, *others: object) -> T:
            many = _MANY_FOR_EXPONENTIALS if is_exponential(model.kernel) else _MANY_FOR_OTHER_KERNELS
            return (for_few if len(given.times) < many else for_many)(model, given, *others)

        return call

    return decorate
