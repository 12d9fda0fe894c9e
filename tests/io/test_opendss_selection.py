"""A skipped report leaves active the element that it does in OpenDSS."""

import pytest
from small_feeders import read, stock, stock_voltages, write

from feeder3ph.io.opendss import Feeder
from feeder3ph.support.errors import InputError

LAST = "New Load.last bus1=b kv=12.47 kw=400\n"


@pytest.mark.parametrize(
    "lines",
    [
        "? Load.town.kw\n~ kw=50",
        "? town.kw\nkw=50",
        "? kw\n~ kw=50",
        "? Load.town.nothing\nMore kw=50",
        '? "Line.first.length"\n~ length=9',
        "? Line.first.length\nsecond.length=9",
        "Var @which=Load.town\n? @which.kw\n~ kw=50",
        "Dump Load.town debug\n~ kw=50",
        "Dump solution\n~ kw=50",
        "NodeList Line.first\n~ length=9",
        "Visualize element=Load.town what=powers\n~ kw=50",
        "Select Line.first\n~ length=9",
        "Set Object=Line.first\n~ length=9",
        "Show Voltages\n~ kw=50",
        "AllPCEatBus b\nSelect Load.town\n~ kw=50",
    ],
)
def test_a_later_edit_reaches_the_element_that_opendss_edits(tmp_path, lines):
    path = write(tmp_path, LAST, f"Solve\nEdit Load.last kw=410\n{lines}\n")
    network = read(path)
    assert abs(stock_voltages(network, path, "Set Tolerance=1e-10", "Solve") - network.voltages).max() < 1e-8


def test_the_selection_is_in_a_dispatch_that_repeats_the_feeders_commands(tmp_path):
    with Feeder(write(tmp_path, LAST, "  /* indented */\n? Load.town.kw\n~ kw=50\n")) as feeder:
        (path := tmp_path / "dispatch.dss").write_text(feeder.script([]))
    assert "Redirect" not in path.read_text()
    loads = stock(path).Loads
    loads.Name("town")
    assert loads.kW() == 50


@pytest.mark.parametrize("line", ["Save Circuit", "Dump Load.*", "Show Elements Load", "? Load.nobody.kw"])
def test_an_edit_is_refused_where_the_active_element_is_unknown(tmp_path, line):
    read(write(tmp_path, LAST, f"{line}\nEdit Load.town\n~ kw=50\n"))
    with pytest.raises(InputError, match=r"line 11: it is unclear which element .*line 10.*Edit Class.name"):
        read(write(tmp_path, LAST, f"{line}\n~ kw=50\n"))
