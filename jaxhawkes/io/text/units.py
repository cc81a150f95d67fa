from jaxhawkes.clock.units import *  # noqa: F403
