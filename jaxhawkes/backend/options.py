"""Options for XLA's compiler. They reach only a program of our own, and one that XLA does not know is dropped."""

from jaxhawkes.backend.probe import hints_work


def for_the_engine(platform: str) -> dict[str, bool | int]:
    """The older emitter of fusions compiles in two thirds of the time, and its code is as quick."""
    return (
        {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
        if platform == "cpu" and hints_work()
        else {}
    )


def quick_to_compile(platform: str) -> dict[str, bool | int]:
    """For a program that runs for microseconds, in which optimising the machine code would never repay."""
    return for_the_engine(platform) | ({"xla_backend_optimization_level": 0} if platform == "cpu" else {})
