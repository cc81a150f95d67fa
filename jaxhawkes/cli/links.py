"""The flags `--links`, `--tied` and `--links-out`."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from jaxhawkes.cli import outputs
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.links import Links
from jaxhawkes.io.tables import open_table


def links_of(text: str, events: Events) -> str | np.ndarray:
    """A word, or the mask that a table of sources and targets lists."""
    if text.lower() in ("select", "all"):
        return text.lower()
    if "." not in text:
        raise HawkesError(f"links is {quote(text)}; it must be select, all, or a file that lists the links.")
    names = events.names or [str(k) for k in range(events.n_types)]
    numbers = {cell: k for k, name in enumerate(names) for cell in (outputs.as_text_cell(name), name)}
    mask, pairs = np.zeros((len(names),) * 2, bool), []
    with open_table(text, "links") as (table, _):
        header = [name.lower() for name in table.header or ()]
        if not {"source", "target"} <= set(header):
            raise HawkesError("it must have the columns source and target, as --links-out writes them.")
        for column in (table.column(header.index(name)) for name in ("source", "target")):
            pairs.append(np.array([numbers.get(cell, -1) for cell in column.as_text().tolist()], int))
            column.require(pairs[-1] >= 0, "it must be one of the events' types.")
    mask[*pairs] = True
    return mask


def ties_of(flags: Sequence[str], n_types: int) -> dict[str, np.ndarray]:
    """Labels for the pairs come source by source."""
    ties: dict[str, np.ndarray] = {}
    for names, _, listed in (flag.partition("=") for flag in flags):
        labels = np.array([label.strip() for label in listed.split(",")])
        shape = {n_types**2: (n_types, n_types), 1: ()}.get(len(labels), labels.shape)
        ties |= {name.strip(): labels.reshape(shape) for name in names.split(",")}
    return ties


def write_links(file: BinaryIO, links: Links) -> None:
    columns = links.to_dict()
    rows = (
        [outputs.as_text_cell(str(source)), outputs.as_text_cell(str(target)), str(weight), str(error)]
        for source, target, weight, error in zip(*columns.values(), strict=True)
    )
    outputs.write_table(file, columns, rows)
