"""Units in headers and in cells. The factors are those of the SI."""

import pytest

from krausen import loads, simulate
from krausen.data.units import conversion


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (250, "mg/L", "g/l", 0.25),
        (5, "mL/min", "L/h", 0.3),
        (5, "ML/MIN", "L h-1", 0.3),
        (2, "µg·mL⁻¹", "kg/m³", 0.002),
        (2, "g/100 mL", "gDW/L", 20),
        (24, "g/L/d", "g/(L h)", 1),
        (3, "mM", "mol/L", 0.003),
        (3, "10⁶ cells/mL", "cells/L", 3e9),
        (1, "MPa", "mbar", 1e4),
        (1, "mPa", "MPa", 1e-9),
        (45, "%", "1", 0.45),
        (30, "°C", "K", 303.15),
        (86, "degF", "℃", 30),
        (1, "1/d", "h^-1", 1 / 24),
        (7, "°P", "degP", 7),
    ],
)
def test_conversions(value, source, target, expected):
    assert conversion(source, target)(value) == pytest.approx(expected, rel=1e-12)
    assert conversion(target, source)(expected) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("unit", ["mM", "g/kg", "g", "%", "OD", "g/L/h", "0/0", "1e99 " * 9, "10^-99 10^-99 g"])
def test_another_kind_of_unit_is_not_converted(unit):
    assert conversion(unit, "g/L") is None


def test_cells_in_other_units_and_with_spreads(read):
    run = read("time;x (g/L)\n0;500 mg/L\n1;1,2 ± 0,1\n2;2,5+/-10%\n3;3 ± 1 g/L\n4;1e+1\n5;4 mM\n")
    assert list(run.columns[0].values) == [0.5, 1.2, 2.5, 3, 10]
    assert all(
        said in "".join(run.notes) for said in ("on line 2, converted", "on lines 3, 4, 5. A fit takes", "`4 mM`")
    )


@pytest.mark.parametrize(
    "header", ["Minutes elapsed,x", "TimeMin,x", "Time..min.,x", "Time {min},x", "min,g/L\ntime,x"]
)
def test_a_unit_of_time_anywhere_in_the_header(read, header):
    run = read(f"{header}\n0,1\n30,2\n")
    assert (list(run.time), list(run.columns[0].values)) == ([0, 0.5], [1, 2])


def test_a_time_of_day_with_a_point_is_not_taken_for_hours(read, refused):
    text = "Datum;Zeit;x\n13.03.2024;10.30;1\n13.03.2024;12.00;2\n"
    assert "--time-unit h" in str(refused(text))
    assert list(read(text, time_unit="h").time) == [10.3, 12]
    assert list(read(text.replace("10.30", "0.00")).time) == [0, 12]


def test_controls_are_converted(tmp_path):
    model = "model: {states: {V: {initial: 0, rate: F}}, controls: {F: {unit: L/h, max: 0.3}}}"
    (tmp_path / "feed.csv").write_text("time,F (mL/min)\n0,5\n")
    result = simulate(loads(model + "\nhorizon: {duration: 4, steps: 4}"), tmp_path / "feed.csv")
    assert result.states["V"][-1] == pytest.approx(1.2)
    assert "converted from mL/min to L/h" in "".join(result.warnings)
