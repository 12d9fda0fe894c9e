"""The examples and tables of docs/study.md are true."""

import dataclasses
import re
from pathlib import Path

from feeder3ph.io.inputs import load
from feeder3ph.io.scenarios import apply, read_scenarios
from feeder3ph.io.study_file import read_study
from feeder3ph.study import Study
from feeder3ph.study.schema import KEYS

PAGE, DAY = ((Path(__file__).parents[2] / "docs" / name).read_text("utf-8") for name in ("study.md", "day.md"))


def test_the_examples_run(tmp_path):
    study, ders, scenarios = (tmp_path / name for name in ("study.toml", "ders.csv", "scenarios.csv"))
    examples = re.findall(r"```toml\n(.*?)```", PAGE, re.S)[:1] + re.findall(r"```csv\n(.*?)```", PAGE, re.S)
    for path, text in zip((study, ders, scenarios), examples, strict=True):
        path.write_text(text)
    assert [der.name for der in read_study(Study("ieee13", der_file=ders)).der] == ["solar", "engine"]
    with load(study) as inputs:
        cases = [inputs.bind(apply(inputs.study, each)) for each in read_scenarios(scenarios, inputs.study)]
    seen = [(case.network.load_scale, case.meter.price[0], case.offers[0].p_max_kw) for case in cases]
    assert seen == [(0.4, 0.06, 0), (0.9, 0.1, 100)]


def test_every_field_is_checked_and_documented():
    for kind, readers in KEYS.items():
        assert {field.name for field in dataclasses.fields(kind)} == set(readers)
        assert [key for key in readers if not re.search(rf"`\[*{key}\b", PAGE + DAY)] == []
