"""`feeder3ph.to_networkx`."""

from typing import Any

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import Source
from feeder3ph.results import tables
from feeder3ph.results.day import DayRecord
from feeder3ph.results.graph import graph_of
from feeder3ph.results.record import Record, Tabled
from feeder3ph.support.errors import InputError


def to_networkx(source: Source | Tabled) -> Any:
    """A result, or anything that `solve` takes, as a `networkx.Graph` of its buses.

    A bus has `base_kv`, `x`, `y` and its `area`, and for each phase N `v_pu_N`, `angle_deg_N`, `price_p_N` and
    `price_q_N`, as far as they exist. A feeder that is not solved has its file's own voltages. An edge has the `name`
    of each element between its buses, and a line's `length` and `unit`. The graph's `source` names the source's bus.
    """
    if isinstance(source, DayRecord):
        raise InputError("a graph shows one moment; give it `result.at(step)`.")
    if isinstance(source, Tabled):
        return graph_of(source)
    with load(source) as inputs:
        model = formulate(inputs.case)
    network = model.network
    found = tables.map_tables(network, lay_out(model).node_area) | tables.voltage_tables(model, network.voltages)
    return graph_of(Record(status="feasible", method="", feeder=network.name, _tables=found))
