"""Files that users stored keep opening whole."""

import json
import shutil
from pathlib import Path

import pytest

import feeder3ph
from feeder3ph.pipeline import Pipeline

STORED = Path(__file__).parents[1] / "stored"


def holding(name):
    folders = sorted(path.parent for path in STORED.glob(f"format*/{name}"))
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


@holding("result.json")
def test_a_stored_result_loses_nothing(folder):
    written, read = json.loads((folder / "result.json").read_text()), feeder3ph.load_result(folder).to_dict()
    for key in written.keys() - {"format"}:
        if isinstance(written[key], list) and written[key] and isinstance(written[key][0], dict):
            read[key] = [{column: row[column] for column in written[key][0]} for row in read[key]]
        assert read[key] == written[key], key


@holding("sweep.journal")
def test_a_stored_sweep_resumes_without_solving_again(tmp_path, monkeypatch, folder):
    """It was made by `feeder3ph sweep ieee4 --vary der_price_scale=1,2`."""
    shutil.copy(folder / "sweep.journal", tmp_path)
    monkeypatch.delattr(Pipeline, "solve")
    scenarios = [{"scenario": f"der_price_scale={scale}", "der_price_scale": scale} for scale in (1, 2)]
    sweep = feeder3ph.sweep("ieee4", scenarios, out=tmp_path)
    assert list(sweep.status) == ["optimal"] * 2 and sweep.cost[0] == pytest.approx(3274.3728)
    assert len(sweep.prices) == 24 and len(sweep.dispatch) == 6


@holding("study.toml")
def test_a_stored_study_gives_its_stored_result(folder):
    assert feeder3ph.solve(folder / "study.toml").cost == pytest.approx(feeder3ph.load_result(folder).cost, rel=1e-3)
