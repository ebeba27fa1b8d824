"""The commands of studies, their files and their refusals."""

import csv
import json

import pytest
from study_cases import SERIES, TANK_TEXT

import krausen
from krausen.cli.main import run
from krausen.studies.result import study_to_dict


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.yaml").write_text(TANK_TEXT.replace("name: tank", "name: <b>tank"))
    (tmp_path / "series.yaml").write_text(SERIES.source)
    (tmp_path / "feed.csv").write_text("time,F\n0,2.75\n")
    return lambda line: (run([*line.split(), "--json"]), json.loads(capsys.readouterr().out))


@pytest.mark.parametrize(
    ("line", "column", "values"),
    [
        ("sweep tank.yaml --vary Y=0.5,0.75", "objective", [12, 8]),
        ("risk tank.yaml --controls feed.csv --draws 1024", "chance", [0.1814, 0.1814, 0, 0]),
        ("design series.yaml --sigma B=0.01 --samples 2", "time", [1.23, 6.86]),
    ],
)
def test_a_study_is_printed_saved_and_read_back(command, tmp_path, line, column, values):
    status, printed = command(f"{line} --out out")

    kind = line.split()[0]
    with open(tmp_path / "out" / f"{kind}.csv", newline="") as file:
        assert [float(row[column]) for row in csv.DictReader(file)] == pytest.approx(values, abs=0.005)
    study = krausen.load_result("out")
    assert status == 0 and study_to_dict(study) == printed
    assert study.to_frame()[column].tolist() == pytest.approx(values, abs=0.005)
    page = (tmp_path / "out" / f"{kind}.html").read_text()
    assert "<svg" in page and "<b>" not in page + study._repr_html_()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep tank.yaml", "nothing to vary"),
        ("sweep tank.yaml --vary y=1,2", "Did you mean 'Y'"),
        ("sweep tank.yaml --vary Y=1:2", "LOW:HIGH:COUNT"),
        ("sweep tank.yaml --vary Y=1:2:1e12", "over the limit of 20,000"),
        ("sweep tank.yaml --vary Y=1:2:200 --vary Z=1:2:200", "40,000 cases"),
        ("sweep tank.yaml --vary Y=1 --vary Y=2", "'Y' twice"),
        ("sweep tank.yaml --vary p=0,7", "'p' cannot start at 7"),
        ("sweep tank.yaml --vary duration=0,1", "duration cannot be 0"),
        ("sweep series.yaml --vary k1=1,9", "above its max 5"),
        ("tradeoff tank.yaml", "one second goal"),
        ("tradeoff tank.yaml --minimize q", "'q' is not a name"),
        ("tradeoff tank.yaml --minimize p --points 1", "points cannot be 1"),
        ("risk series.yaml", "nothing is uncertain"),
        ("risk tank.yaml --draws 99999999999", "draws cannot be"),
        ("risk tank.yaml --fit feed.csv", "not valid JSON"),
        ("solve tank.yaml --confidence 95", "confidence cannot be 95"),
        ("solve tank.yaml --confidence nan", "confidence cannot be nan"),
        ("design series.yaml --measure B", "'B' has no sigma"),
        ("design series.yaml --sigma B=1 --samples 1", "cannot determine 2 parameters"),
        ("design series.yaml --sigma B=1 --estimate k3", "'k3' is not a parameter"),
    ],
)
def test_bad_options_are_refused_by_name(command, line, message):
    status, printed = command(line)

    assert status == 2 and message in printed["message"]
