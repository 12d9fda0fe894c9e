"""A result's network as a NetworkX graph."""

from collections.abc import Mapping
from typing import Any

import networkx as nx

from feeder3ph.results.record import Tabled

OF_PHASES = "v_pu", "angle_deg", "price_p", "price_q"


def _known(row: Mapping[str, Any], *but: str) -> dict[str, Any]:
    return {key: value for key, value in row.items() if value is not None and key not in but}


def graph_of(result: Tabled) -> "nx.Graph[str]":
    """Every attribute is a number or a text, and one that does not exist is left out, so any format can store it."""
    graph: nx.Graph[str] = nx.Graph(name=result.feeder)
    graph.add_nodes_from((row["bus"], _known(row, "bus")) for row in result._rows(result._map))
    if len(graph):
        graph.graph["source"] = next(iter(graph))
    for row in result._rows("branches"):
        if graph.has_edge(*(ends := (row["from_bus"], row["to_bus"]))):
            graph.edges[ends]["name"] += f", {row['name']}"
        else:
            graph.add_edge(*ends, **_known(row, "from_bus", "to_bus"))
    for row in result._rows("nodes") if "nodes" in result._columns else ():
        if row["bus"] in graph:
            graph.nodes[row["bus"]].update(_known({f"{key}_{row['phase']}": row.get(key) for key in OF_PHASES}))
    for row in result._rows("sites") if "sites" in result._columns else ():
        graph.nodes[row["bus"]].update(_known(row, "bus"))
    return graph
