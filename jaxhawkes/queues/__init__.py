"""The exact steady state of a queue whose arrivals are a Hawkes process."""

from jaxhawkes.queues.results import Queue, Queues
from jaxhawkes.queues.sampling import sample_queue, simulate_queue

__all__ = ["Queue", "Queues", "sample_queue", "simulate_queue"]
