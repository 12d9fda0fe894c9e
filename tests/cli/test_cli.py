"""The solve and inspect commands in one process: their streams, exit codes and messages."""

import dataclasses
import io
import json
import os
import pty
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from mpi_launch import COMMAND, TIMEOUT_SECONDS, mpirun
from small_feeders import REGULATED, write

import feeder3ph
from feeder3ph import Progress, api
from feeder3ph.cli import main
from feeder3ph.cli.arguments import COMMANDS, parse
from feeder3ph.cli.common import FLAGS
from feeder3ph.cli.console import Ticker
from feeder3ph.study.options import Options, options_of
from feeder3ph.support import interrupts
from feeder3ph.support.progress import Notice
from feeder3ph.sweeps.records import SweepProgress


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main([str(each) for each in arguments]), *capsys.readouterr()

    return run


def test_a_solve_shows_progress_and_then_its_summary(run):
    code, out, err = run("solve", "ieee13")
    assert code == 0 and out.startswith("OPTIMAL") and "2,314.7" in out
    assert "curvature" in err and "best cost 2314.7" in err and "\r" not in err


def test_json_is_alone_on_standard_output_and_is_what_was_saved(run, tmp_path, monkeypatch):
    load = api.load
    monkeypatch.setattr(api, "load", lambda study: print("chatter") or load(study))
    code, out, err = run("solve", write(tmp_path), "--json", "--quiet", "--out", tmp_path / "out", "--method", "local")
    assert (code, err) == (0, "chatter\n")
    assert json.loads(out) == json.loads((tmp_path / "out/result.json").read_text())
    assert (json.loads(out)["status"], json.loads(out)["method"]) == ("feasible", "local")


def test_infeasible_exits_3_and_failed_4(run, tmp_path):
    (study := tmp_path / "study.toml").write_text(f"feeder = '{write(tmp_path)}'\nlimits.vmin = 1.04")
    for options, expected in ([], (3, "infeasible")), (["--method", "local"], (4, "failed")):
        code, out, _ = run("solve", study, "--json", *options)
        assert (code, json.loads(out)["status"]) == expected


def test_every_option_has_a_documented_flag():
    assert set(FLAGS) == {field.name for field in dataclasses.fields(Options)}
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
    assert [flag for flag, _ in FLAGS.values() if f"`{flag}" not in page] == []
    given = parse(["solve", "x", "--no-polish", "--time-limit", "2", "--gap=1e-4", "--seed", "3"]).options
    assert given == {"polish": False, "time_limit": 2, "gap": 1e-4, "seed": 3}


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "name a command"),
        ("solv ieee13", "invalid choice"),
        ("solve", "STUDY"),
        ("solve ieee14", "did you mean"),
        ("solve ieee13 --jsn", "did you mean --json"),
        ("sweep ieee13 --scenario s.csv --out x", "did you mean --scenarios"),
        ("sweep ieee13 --vary load_scale=1 --out x --force", "unknown argument --force; see"),
        ("--json solve ieee13", "options follow the command"),
        ("solve ieee13 ieee4", "unknown argument ieee4"),
        ("solve ieee13 --method locl", "--method: 'locl'"),
        ("solve ieee13 --time-limit nan", "--time-limit: must be"),
        ("solve ieee4 --online -q", "--online: decides"),
        ("sweep ieee4 --vary load_scale=1 --online -q", "--online: decides"),
        ("solve ieee13 --gap much", "--gap"),
        ("solve ieee13 --out=", "empty"),
        (f"solve ieee13 --out {os.devnull}/results", "not a folder"),
        ("sweep ieee13 --out x", "--scenarios"),
        ("inspect nothing.dss --json", "no file nothing.dss"),
        ("init nothing.dss --out -", "no file nothing.dss"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(run, line, said):
    code, out, err = run(*line.split())
    assert (code, out) == (2, "") and said in err and err.count("feeder3ph: ") == 1


def test_keywords_are_checked_and_may_be_numpys():
    assert options_of({"seed": np.int64(3), "gap": np.float32(0.5), "polish": np.False_}) == Options(
        seed=3, gap=0.5, polish=False
    )
    with pytest.raises(TypeError, match='"metod"; did you mean "method"'):
        feeder3ph.solve("ieee4", metod="local")
    with pytest.raises(feeder3ph.InputError, match="polish: must be True or False"):
        feeder3ph.sweep("ieee4", [{}], polish="no")


def test_all_the_faults_of_a_study_come_together(run, tmp_path):
    (study := tmp_path / "study.toml").write_text("feeder = 'ieee4'\nlimits.vmn = 1\ngrid.bus = 'nowhere'")
    code, _, err = run("solve", study, "-q")
    assert code == 2 and "2 faults" in err and "line 2" in err and "line 3" in err


def test_the_answer_is_printed_even_if_it_cannot_be_saved(run, tmp_path, monkeypatch):
    def full(*_):
        raise feeder3ph.InputError("no space left")

    monkeypatch.setattr(feeder3ph.Result, "save", full)
    code, out, err = run("solve", write(tmp_path), "--out", tmp_path / "out")
    assert code == 2 and out.startswith("OPTIMAL") and "no space left" in err


def loaded_by(*arguments):
    script = "import sys; from feeder3ph.cli import main; main(sys.argv[1:]); print(*sys.modules, file=sys.stderr)"
    done = mpirun(None, sys.executable, "-c", script, *arguments)
    return done.stdout, set(done.stderr.split())


def test_help_and_version_load_nothing_heavy():
    for flag, said in ("--help", "exit codes"), ("--version", "feeder3ph 0."):
        out, modules = loaded_by(flag)
        assert said in out and "feeder3ph.cli" in modules and not modules & {"numpy", "pandas", "mpi4py"}


def test_a_solve_without_a_launcher_never_loads_mpi():
    out, modules = loaded_by("solve", "ieee4", "-q", "--method", "local")
    assert "FEASIBLE" in out and "casadi" in modules and not modules & {"mpi4py", "pandas", "matplotlib", "cvxpy"}


def test_names_that_the_stream_cannot_encode_are_escaped(tmp_path, monkeypatch):
    der = "{ name = 'Süd☀', bus = 'b', p_max_kw = 10, price = 0 }"
    (study := tmp_path / "study.toml").write_bytes(f"feeder='{write(tmp_path)}'\ngrid.price=1\nder=[{der}]".encode())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    assert main(["solve", str(study)]) == 0 and rb"S\xfcd\u2600" in raw.getvalue()


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "--help"], stdout=writer, stderr=subprocess.PIPE, timeout=TIMEOUT_SECONDS)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_log_gets_few_lines_with_both_bounds_and_notices_at_once():
    now, log = [0.0], io.StringIO()
    ticker = Ticker(log, lambda: now[0])
    ticker.solving(Progress(0, "relaxation", lower_bound=90.0))
    ticker.solving(Progress(0, "convex iteration", 1, cost=1.0))
    ticker.solving(Notice(0, "Too densely meshed."))
    assert log.getvalue().endswith("\nToo densely meshed.\n") and "cost" not in log.getvalue()
    ticker.solving(Progress(0, "verified", cost=100.0))
    for step in range(6000):
        now[0] += 0.01
        ticker.solving(Progress(now[0], "branching", step, residual=0.1))
    lines = log.getvalue().splitlines()
    assert 8 < len(lines) < 20 and "best cost 100, bound 90, gap 1.0e-01" in lines[-1]


def test_a_terminal_gets_one_line_that_is_wiped_at_the_end(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, device = pty.openpty()
    with open(device, "w") as terminal:
        ticker = Ticker(terminal, lambda: 0.0)
        for done in 1, 2, 9:
            ticker.sweeping(SweepProgress(1.0, done, 9, (9 - done) * 30.0))
        ticker.close()
        terminal.write("end")
    shown = ""
    while not shown.endswith("end"):
        shown += os.read(screen, 4096).decode()
    os.close(screen)
    lines = [line.strip() for line in shown.split("\r")]
    assert lines == ["", "1.0 s  1 of 9 scenarios, about 4 min left", "1.0 s  9 of 9 scenarios", "", "end"]


def test_ctrl_c_inside_ipopt_reaches_the_caller_of_the_library(monkeypatch):
    from feeder3ph.solvers.ipopt import Ipopt

    def swallowing(*arguments, solve=Ipopt.solve, **keywords):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments, **keywords)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    monkeypatch.setattr(Ipopt, "solve", swallowing)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            feeder3ph.solve("ieee4", method="local")
        with pytest.raises(KeyboardInterrupt):
            feeder3ph.sweep("ieee4", [{"load_scale": 1}], method="local")
        with interrupts.remembered() as check:
            check()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_inspect_says_what_was_read(run, tmp_path):
    tie = "New Line.tie bus1=sourcebus bus2=b linecode=wire length=5 units=km\n"
    feeder = write(tmp_path, REGULATED + tie + "New Load.off bus1=b kv=12.47 enabled=no")
    code, out, _ = run("inspect", feeder, "--json")
    facts = json.loads(out)
    assert code == 0 and facts["replay_error_pu"] < 1e-6 and facts["counts"]["line"] == 3
    assert [facts[key] for key in ("topology", "loops", "buses", "nodes", "too_dense")] == ["meshed", 1, 4, 12, False]
    assert facts["areas"] >= 1 and facts["largest_block"] > 1 and facts["memory_bytes"] > 0
    assert 0.95 < facts["voltage_range_pu"][0] < facts["voltage_range_pu"][1] < 1.06
    text = run("inspect", feeder)[1]
    assert all(word in text for word in ("meshed, 1 loop", "regcontrol.reg", "load.off", "largest block", "OpenDSS"))
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
    assert [key for key in facts if f"`{key}`" not in page] == []


def test_inspect_says_what_a_study_decides_and_checks_its_profiles(run, tmp_path):
    feeder = write(tmp_path, REGULATED + "New PVSystem.roof bus1=b kv=12.47 kva=60 pmpp=50")
    (study := tmp_path / "study.toml").write_text(
        text := f"""feeder = '{feeder}'
        grid.price = 0.1
        controls.taps = true
        der = [{{ element = "pvsystem.roof", price = 0 }}]
        ev = [{{ name = "van", bus = "b", max_kw = 7, kwh = 5 }}]
        horizon = {{ steps = 2, minutes = 30, profiles = {{ "limits.vmin" = [0.9, 0.92] }} }}"""
    )
    bare, facts = (json.loads(run("inspect", each, "--json")[1]) for each in (feeder, study))
    assert (bare["participants"], bare["controls"], bare["horizon"]) == (0, [], None)
    assert [each.split(":")[0] for each in bare["frozen"] if each not in facts["frozen"]] == [
        "regcontrol.reg",
        "pvsystem.roof",
    ]
    assert [(each["low"], each["high"]) for each in facts["controls"]] == [(-16, 16)] and facts["participants"] == 1
    assert all(word in run("inspect", study)[1] for word in ("2 steps of 30 minutes", "vehicles: 1", "-16 to 16"))
    study.write_text(text.replace("0.92", "1.92"))
    code, _, err = run("inspect", study)
    assert code == 2 and "vmin" in err


def test_the_commands_share_their_flags():
    needed = {"sweep": ["--vary", "load_scale=1"], "estimate": ["--meters", "m.csv"]}
    for command in COMMANDS:
        line = [command, "x", *needed.get(command, ())]
        assert parse([*line, "-q"]).quiet and getattr(parse(line), "out", None) is None
        if command not in ("inspect", "init"):
            given = parse([*line, "--json", "--out", "o", "--time-limit", "2", "--gap", "0.1"])
            assert (given.json, given.out, given.options) == (True, "o", {"time_limit": 2, "gap": 0.1})


def test_inspect_warns_of_a_disagreement_and_of_a_dense_network(run, monkeypatch):
    monkeypatch.setattr("feeder3ph.network.topology.power_flow_error", lambda _: (2e-3, "n4.1"))
    monkeypatch.setattr("feeder3ph.pipeline.MEMORY_LIMIT_BYTES", 1)
    text = " ".join(run("inspect", "ieee4")[1].split())
    assert "2.0e-03 pu, at n4.1" in text and "Warning: our power flow differs" in text and "too dense" in text
