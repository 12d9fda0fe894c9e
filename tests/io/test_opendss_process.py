"""The worker process: its reuse, its crashes and stalls, and its end."""

import os
import signal
import subprocess
import sys
import time

import pytest
from pytest import approx
from small_feeders import read, write

from feeder3ph.io.opendss import Feeder, process
from feeder3ph.support.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

# Never converges, and never stops trying.
ENDLESS = (
    "New Load.x bus1=b kv=12.47 kw=90000 vminpu=0 vlowpu=0\nSet MinIterations=2000000000 MaxIter=2000000000\nSolve"
)
PATIENCE_SECONDS = 60  # only keeps a failing test from hanging


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def python(code, *arguments, **options):
    command = [sys.executable, "-P", "-c", "import sys; from feeder3ph.io.opendss import Feeder\n" + code]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*command, *map(str, arguments)], text=True, **pipes, **options)


def test_a_worker_is_reused_and_in_the_end_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "MAX_READS", 3)
    workers = []
    for _ in range(5):
        with Feeder(write(tmp_path)) as feeder:
            assert feeder.network.size == 9
            workers.append(feeder._worker)
    assert 1 < len(set(workers)) <= 3
    assert not workers[0].alive and not workers[0].scratch.exists()
    with pytest.raises(ValueError, match="closed"):
        feeder.replay([])


def test_feeders_can_be_open_side_by_side(tmp_path):
    with Feeder(write(tmp_path)) as light, Feeder(tmp_path / "master.dss", load_scale=3) as heavy:
        assert light.replay([], 3) == approx(heavy.network.voltages, abs=1e-9)
        assert heavy.replay([], 1) == approx(light.network.voltages, abs=1e-9)


def test_a_stall_names_its_line(tmp_path, monkeypatch):
    feeder = Feeder(write(tmp_path, ENDLESS))
    wait_for(lambda: feeder._worker._note().endswith("line 8"))
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"master\.dss, line 8: .* was stopped"):
        patch.setattr(process, "STALL_SECONDS", 0.2)
        _ = feeder.network
    assert not feeder._worker.alive
    assert read(write(tmp_path)).size == 9


def test_a_crash_names_its_line(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "_idle", [])
    with Feeder(write(tmp_path, ENDLESS)) as feeder:
        wait_for(lambda: feeder._worker._note().endswith("line 8"))
        feeder._worker.process.kill()
        with pytest.raises(InputError, match=r"master\.dss, line 8: the OpenDSS engine crashed"):
            _ = feeder.network


def test_a_replay_outlives_its_worker(tmp_path):
    with Feeder(write(tmp_path)) as feeder:
        voltages = feeder.network.voltages
        feeder._worker.process.kill()
        feeder._worker.process.wait()
        assert feeder.replay([]) == approx(voltages, abs=1e-9)


@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_a_busy_worker_ends_quietly_with_its_caller(tmp_path, ending):
    (scratch := tmp_path / "scratch").mkdir()
    code = "import signal; signal.signal(2, signal.default_int_handler)\n"  # a background job inherits it ignored
    code += "try:\n with Feeder(sys.argv[1]) as feeder: feeder.network\nexcept KeyboardInterrupt: pass"
    environment = os.environ | {"TMPDIR": str(scratch)}
    with python(code, write(tmp_path, ENDLESS), env=environment, start_new_session=True) as caller:
        wait_for(lambda: any(b"line 8" in place.read_bytes() for place in scratch.glob("*/place")))
        os.killpg(caller.pid, getattr(signal, ending))
        assert caller.communicate(timeout=PATIENCE_SECONDS) == ("", "")
    wait_for(lambda: not any(scratch.iterdir()))


def test_callers_at_once_beside_modules_that_must_not_be_imported(tmp_path):
    path = write(tmp_path)
    for module in ("numpy", "opendssdirect", "pickle", "sitecustomize"):
        (tmp_path / f"{module}.py").write_text("raise SystemExit('imported from the folder')")
    code = "assert 'numpy' not in sys.modules\nprint(Feeder('master.dss').network.size, 'opendssdirect' in sys.modules)"
    callers = [python(code, cwd=path.parent, env=os.environ | {"PMI_FD": "7", "PMI_RANK": "0"}) for _ in range(2)]
    assert [caller.communicate(timeout=PATIENCE_SECONDS) for caller in callers] == [("9 False\n", "")] * 2
