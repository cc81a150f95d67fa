from jaxhawkes.clock import checked_origin, checked_unit  # noqa: F401
from jaxhawkes.core.labels import listed_names  # noqa: F401
