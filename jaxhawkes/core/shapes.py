"""Names for arrays that say their axes. To a type checker, and at run time, each is the plain array type."""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

Numbers: TypeAlias = Array | np.ndarray
"""An array on a device or on the host."""
Nested: TypeAlias = ArrayLike | Sequence["Nested"]
"""Numbers as a user gives them: one, an array, or lists."""

Scalar: TypeAlias = Annotated[Array, ""]
ByType: TypeAlias = Annotated[Array, "type"]
ByPair: TypeAlias = Annotated[Array, "source target"]
"""As a parameter, either may have fewer axes, or axes of length 1, and is then broadcast."""
ByTypeAndPart: TypeAlias = Annotated[Array, "type part"]
ByPairAndPart: TypeAlias = Annotated[Array, "source target part"]
"""The parts are components, bins or values."""
ByLink: TypeAlias = Annotated[Array, "link"]
ByEvent: TypeAlias = Annotated[Array, "event"]
ByPath: TypeAlias = Annotated[Array, "path"]
Lanes: TypeAlias = Annotated[Array, "lane"]
Keys: TypeAlias = Annotated[Array, "lane word"]
"""The two words of a Threefry key for each lane."""
Points: TypeAlias = Annotated[Array, "point 2"]
