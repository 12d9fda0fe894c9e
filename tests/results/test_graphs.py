"""Feeders and results as graphs, the profile along distance, and results in a notebook."""

from dataclasses import replace

import networkx as nx
import pytest
from small_feeders import stock, write

import feeder3ph
from feeder3ph import InputError, plots

UNITS = """\
New Linecode.miles nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 units=mi
New Line.feet bus1=b bus2=c linecode=miles length=2000 units=ft
New Line.switch bus1=c bus2=d switch=yes
New Line.kft bus1=d bus2=e linecode=wire length=1.5 units=kft
New Transformer.t buses=[e f] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Load.end bus1=f kv=0.48 kw=50
"""


@pytest.fixture(scope="module")
def result():
    return feeder3ph.solve("ieee13")


def test_a_results_graph_has_its_tables_values_and_can_be_stored(result, tmp_path):
    graph, nodes = feeder3ph.to_networkx(result), result.nodes.set_index(["bus", "phase"])
    assert nx.is_tree(graph) and list(graph) == list(result.buses.bus) and graph.graph["source"] == "sourcebus"
    assert graph.nodes["611"]["v_pu_3"] == nodes.v_pu["611", 3] and "v_pu_1" not in graph.nodes["611"]
    assert graph.nodes["675"]["price_p_2"] == nodes.price_p["675", 2]
    assert set(nx.get_node_attributes(graph, "area").values()) == set(range(result.areas))
    assert graph.edges["650", "rg60"]["name"].count("transformer.") == 3
    nx.write_graphml(graph, tmp_path / "feeder.graphml")
    assert nx.utils.edges_equal(nx.read_graphml(tmp_path / "feeder.graphml").edges(data=True), graph.edges(data=True))


def test_distances_and_voltages_are_opendsss(tmp_path):
    path = write(tmp_path, UNITS)
    dss = stock(path, "New EnergyMeter.head element=line.first", "Solve")
    theirs = dict(zip(dss.Circuit.AllBusNames(), dss.Circuit.AllBusDistances(), strict=True))
    graph = feeder3ph.to_networkx(path)
    ours = nx.shortest_path_length(graph, "sourcebus", weight=lambda a, b, edge: edge.get("length", 0))
    assert ours == pytest.approx(theirs, abs=2e-3)  # which gives the switch a metre
    assert graph.nodes["f"]["v_pu_3"] == pytest.approx(dss.Circuit.AllBusMagPu()[-1], abs=1e-4)
    (axes,) = plots.voltage_profile(feeder3ph.solve(path)).axes
    assert axes.get_xlabel().endswith("km") and max(axes.lines[0].get_xdata()) == pytest.approx(ours["f"])


@pytest.mark.parametrize(
    ("lengths", "units", "words"),
    [([2, 3], ["", ""], "unit of the script"), ([1, 1], ["", ""], "Branches"), ([2, 3], ["km", ""], "Branches")],
)
def test_lengths_without_a_common_unit_are_not_called_kilometres(tmp_path, lengths, units, words):
    result = feeder3ph.solve(write(tmp_path))
    branches = {**result._tables["branches"], "length": lengths, "unit": units}
    assert (
        words
        in plots.voltage_profile(replace(result, _tables={**result._tables, "branches": branches})).axes[0].get_xlabel()
    )


@pytest.mark.parametrize("cost", ["work", "nonzeros"])
@pytest.mark.parametrize(
    "graph",
    [
        nx.grid_2d_graph(4, 25),
        nx.balanced_tree(3, 4, nx.DiGraph),
        nx.MultiGraph(nx.disjoint_union(nx.cycle_graph(40), nx.gnm_random_graph(40, 55, seed=1))),
        nx.empty_graph(1),
    ],
)
def test_any_graphs_areas_are_a_tree_decomposition(graph, cost):
    nx.set_node_attributes(graph, {node: 1 + k % 3 for k, node in enumerate(graph)}, "phases")
    areas = feeder3ph.partition_graph(graph, root := list(graph)[-1], cost)
    bags = {area: held["own"] | held["overlap"] for area, held in areas.nodes.items()}
    assert nx.is_tree(areas) and root in areas.nodes[0]["own"] and (len(areas) > 1) == (len(graph) > 1)
    assert sorted(node for _, own in areas.nodes(data="own") for node in own) == sorted(graph)
    assert all(any({a, b} <= bag for bag in bags.values()) for a, b in graph.edges())
    assert all(nx.is_connected(areas.subgraph(area for area in bags if node in bags[area])) for node in graph)


def test_what_has_no_graph_or_no_areas_is_refused():
    for graph, keys in (nx.Graph(), {}), (nx.path_graph(3), {"root": 7}), (nx.path_graph(3), {"cost": "time"}):
        with pytest.raises(ValueError, match=next(iter(keys), "no nodes")):
            feeder3ph.partition_graph(graph, **keys)
    with pytest.raises(InputError, match="nowhere"):
        feeder3ph.to_networkx("nowhere.dss")


def test_a_notebook_shows_a_short_summary_as_text(result):
    shown = replace(result, feeder="<img src=x>")._repr_html_()
    assert "OPTIMAL" in shown and "Lower bound" in shown and ".dispatch" in shown and len(shown) < 3000
    assert "<img" not in shown and "&lt;img" in shown


def test_only_a_graph_is_partitioned():
    with pytest.raises(TypeError, match="NetworkX graph, not a str"):
        feeder3ph.partition_graph("ieee13")
