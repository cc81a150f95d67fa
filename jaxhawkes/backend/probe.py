import os


def hints_work() -> bool:
    return not os.environ.get("JAXHAWKES_PLAIN_XLA")
