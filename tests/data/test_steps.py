"""What each step of the reader decides, on files that would mislead a guess from the first rows or a name alone."""

import json

import manual
import pytest

from krausen import InputError, Reading
from krausen.data.read import RunReader, find_column
from krausen.data.units import conversion


def table(run):
    return {c.name: list(zip(c.time, c.values, strict=True)) for c in run.columns}


CLEAN = {"x": [(0, 0.5), (1.5, 2), (3, 4.25)], "s": [(0, 20), (1.5, 12.5), (3, 1)]}
ROWS = ["2025-04-15 08:00|0.5|20", "2025-04-15 09:30|2|12.5", "2025-04-15 11:00|4.25|1"]
BODY = "0,0.5,20\n1.5,2,12.5\n3,4.25,1\n"


def dated(header, separator, *remarks):
    ends = [f"|{remark}" for remark in remarks] or [""] * 3
    return "\n".join([header, *map(str.__add__, ROWS, ends)]).replace("|", separator)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        # Split.
        *((dated("Drawn|x (g/L)|s (g/L)|Remark", mark, "start", "ok", "end"), {}) for mark in "\t;,| "),
        (dated("Drawn|x|s|Remark", ",", '"foam\nsecond flask"', "feed on", '"pH, 7\n# end"'), {}),
        (dated("Timestamp|x|s|Remark", " ", "much foam", "", "ok"), {}),
        (dated("Date|Time|x|s", " "), {}),
        ("At x s\n4/15/2025 11:00 AM 0.5 20\n4/15/2025 12:30 PM 2 12.5\n4/15/2025 2:00 PM 4.25 1", {}),
        ("when x s\n" + BODY.replace(",", " ").replace(".", ","), {"time_column": "when"}),
        ("time     x     s\n   0   0.5    20\n 1.5     2\n 1.5        12.5\n   3  4.25     1\n", {}),
        # Find the table.
        ("setup valves\n1 2 3\n" + "[v] 0\n" * 3000 + "Time [h];x;s\n" + BODY.replace(",", ";"), {}),
        ("key,a,b\n" + "v,1,2\n" * 1500 + "time,x,s\nh,g/L,g/L\n" + BODY, {}),
        ("v,1\n" * 1500 + "when,x,s\n" + BODY, {"header_line": 1501, "time_column": "when"}),
        ("time,x,s\n" + BODY + '\nNo,Date,Text,Level\nfirst,2025-06-17 08:50,on,"1,5"\n', {}),
        ("time,a\n0,1\n1,2\n\ntime,x,s\n" + BODY + "[Log]\nNo,Time,Text\n7,10:30,on\n", {"header_line": 5}),
        ("time,x,s\n" + BODY + "Vessel 2\ntime,x,s\n0,9,9\n3,8,8\n", {"header_line": 1}),
        ("time,x,s\n" + BODY + "time,450,600\n0,9,9\n3,8,8\n", {"header_line": 1}),
        ("Cycle,1,2,3\nTime [min],0,90,180\nx,0.5,2,4.25\ns,20,12.5,1\n\nEnd,10:30", {}),
        ("Well;Content;Channel\n;;Time [h] ->;0;1,5;3\nx;mutant;1;0,5;2;4,25\ns;blank;2;20;12,5;1\n", {}),
        ("Well,Channel\n,Time (h),0,1.5,3\nx,1,0.5,2,4.25\ns,2,20,12.5,1\n", {}),
        ("Analyte,Unit,0 h,90 min,3 h\nx,g/L,0.5,2,4.25\ns,mM,20,12.5,1\n", {}),
        ("Well,Group,Time (min),,\n,,0,90,180\nx,1,0.5,2,4.25\ns,2,20,12.5,1\n", {}),
        (",0:00,1:30,3:00\nx,0.5,2,4.25\ns,20,12.5,1\n", {}),
        ("time,0,1.5,3\nx,0.5,2,4.25\ns,20,12.5,1\n\ntime,0,1,2\nx,1,2,3\n", {"header_line": 1}),
        # Find the header.
        (BODY, {"names": "time,x,s"}),
        ("Logger 7\n" + BODY.replace(",", " ").replace(".", ","), {"names": ["time (h)", "x", "s"]}),
        ("7;0;0.5;20\n8;1.5;2;12.5\n9;3;4.25;1\n", {"names": ",time,x,s"}),
        ("a,b,c\n" + BODY, {"names": "time,x,s", "header_line": 1}),
        ("time,x,s\n" + BODY, {"names": "time,a,b"}),
        (
            "".join(
                f"7\t{row[:16]}\t{n}\tR1\t{v}\n" for row in ROWS for n, v in zip("xs", row[17:].split("|"), strict=True)
            ),
            {},
        ),
        # Find the time.
        ("exp_time,x,s\n" + BODY, {}),
        ("timepoint_min,x,s\n0,0.5,20\n90,2,12.5\n180,4.25,1\n", {}),
        ("Culture day,x,s\n0,0.5,20\n0.0625,2,12.5\n0.125,4.25,1\n", {}),
        ("x,s,Hours post inoculation\n0.5,20,0\n2,12.5,1.5\n4.25,1,3\n", {}),
        ("ferm_minutes,x,s\n0,0.5,20\n90,2,12.5\n180,4.25,1\n", {}),
        ("time,x,s\n" + BODY + "0,,\n0,,\n", {}),
        ("time,x,s\n0:00,0.5,20\n1:30,2,12.5\n3:00,4.25,1\n0:00,0,0\n0:00,0.0,0\n", {}),
        (dated("Date|x|s", ",") + "\n1899-12-30 00:00,,\n", {}),
        ("Age (since feed), min;x;s\n0;0.5;20\n90;2;12.5\n180;4.25;1", {"time_column": "Age (since feed), min"}),
        ("time,x,s\n14,0.5,20\n15.5,2,12.5\n17,4.25,1\n", {"start": 14}),
        ("time (d),x,s\n1,0.5,20\n1.0625,2,12.5\n1.125,4.25,1\n", {"start": "1 d"}),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_file_reads_like_a_clean_one(read, content, options):
    run = read(content, **options)
    assert (table(run), run.warnings) == (CLEAN, ())
    assert (min(run.time), max(run.time)) == (0, 3)


@pytest.mark.parametrize(
    ("content", "line", "said"),
    [
        ("time x s\n0 0.5 20\n1.5 12.5\n3 4.25 1\n", 3, "not clear which is which"),
        ("time Dry weight s\n0 0.5 20\n1.5 2 12.5\n", 2, "not clear which is which"),
        ("time Strain x Remark\n0 wt 1 ok\n1 wild type 2 ok\n2 wt 3 ok\n", 3, "not clear which is which"),
        ("time,x\n0,1\n1,2\n2,3\nR2\ntime,x\n0,5\n1,6\n2,7\n", 6, "--header-line 1 or --header-line 6"),
        ("time,A1\n0,1\n1,2\ntime,450,600\n0,5,6\n1,6,7\n", 4, "--header-line 1 or --header-line 4"),
        ("time,0,1\nx,1,2\n\ntime,0,1\nx,3,4\n", 4, "--header-line 1 or --header-line 4"),
        ("time,0,1\nx,1,2,3\n", 2, "more values than there are times"),
        ("\n".join(ROWS), 1, "--names"),
        ("doubling time,x\n1,5\n2,6\n", 1, "--time-column"),
        ("cycle_time,x\n3,5\n1,6\n2,7\n1,8\n", 1, "--time-column"),
        ("time,side,x\n8:00,left,1\n22:00,left,2\n8:00,right,1\n22:00,right,2\n", 4, "--clock elapsed or --runs-by"),
        ("v,1\n" * 1500 + "when,x\n0,1\n", 1000, "first 1,000 rows"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_is_ambiguous_is_refused_with_its_remedy(refused, content, line, said):
    error = refused(content)
    assert (said in error.reason, error.line) == (True, line), error


def test_numbers_over_a_column_of_times_are_names(read):
    assert table(read("Well,time,450,600\nA1,0,1,2\nA1,1,3,4\n")) == {"450": [(0, 1), (1, 3)], "600": [(0, 2), (1, 4)]}


@pytest.mark.parametrize(
    ("clocks", "hours"),
    [
        (["0:15:00", "12:15:00", "18:15:00"], [0.25, 12.25, 18.25]),
        (["08:00", "09:00", "10:00"], [0, 1, 2]),
        (["20:00", "23:00", "02:00"], [0, 3, 6]),
    ],
)
def test_the_clock_starts_again_with_each_well(read, clocks, hours):
    run = read("time,Well,x\n" + "".join(f"{clock},{well},1\n" for well in ("C1", "C2") for clock in clocks))
    assert list(run.time) == sorted(2 * hours)


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("time,x\n0:30:00,1\n4:30:00,2\n", 0.5),
        ("time,x\n00:30,1\n04:30,2\n", 0),
        ("time,x\n12:30 AM,1\n4:30 AM,2\n", 0),
        ("Uhrzeit;x\n00:30:00;1\n04:30:00;2\n", 0),
    ],
)
def test_only_a_stopwatch_counts_from_midnight(read, content, first):
    assert list(read(content).time) == [first, first + 4]


def test_a_short_row_between_spaces_is_read_if_no_cell_can_have_slipped(read):
    run = read("time x s\n0 0.1 20\n2 0.2\n4 0.4 17\n")
    assert table(run) == {"x": [(0, 0.1), (2, 0.2), (4, 0.4)], "s": [(0, 20), (4, 17)]}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("time,x\n0,1\n1,2\n2,3\ntime,x\n0,5\n1,6\n2,7\n", "--header-line 1 or --header-line 5"),
        ("time,x,rate\n0,1,.5\n1,2,.5\n2,3,.5\n0,5,1.5\n1,6,1.5\n2,7,1.5\n", "`rate` takes several values"),
    ],
)
def test_rows_that_start_again_are_read_with_a_warning(read, content, said):
    run = read(content)
    assert table(run)["x"] == [(0, 1), (0, 5), (1, 2), (1, 6), (2, 3), (2, 7)]
    assert [said in each for each in run.warnings] == [True]


def test_a_clock_from_midnight_still_aligns_with_dates(read):
    run = read("time,x\n00:30,1\n01:30,2\n", "date,s\n2025-04-15 23:00,5\n2025-04-16 02:00,6\n")
    assert table(run) == {"x": [(1.5, 1), (2.5, 2)], "s": [(0, 5), (3, 6)]}


@pytest.mark.parametrize(
    ("name", "labels", "is_pooled"),
    [
        ("pioreactor_unit", "ab" * 4, True),
        ("Batch No.", "12" * 4, True),
        ("side", "ab" * 4, True),
        ("operator", "aabbaabb", False),
        ("phase", "aaaabbbb", False),
        ("Replicate", "ab" * 4, False),
        ("valve", "01" * 4, False),
    ],
)
def test_rows_of_several_runs_get_a_warning(read, name, labels, is_pooled):
    values = [1, 1, 2, 5, 3, 9, 4, 14]
    run = read(f"time,{name},x\n" + "".join(f"{k},{labels[k]},{values[k]}\n" for k in range(8)))
    assert ["--runs-by" in warning for warning in run.warnings] == [True] * is_pooled


@pytest.mark.parametrize(
    "rows", ["0,1 0,2 1,1 1,2", "0,w1 0.001,w2 2,w1 2.001,w2", "0,a 1,a 2,a 0.5,b 1.5,b", "0,1 1,1 0.4,2 1.4,2"]
)
def test_labels_that_share_their_times_get_a_warning_whatever_their_name(read, rows):
    assert read("time,line,x\n" + "".join(f"{row},5\n" for row in rows.split())).warnings


def test_a_count_per_volume_keeps_its_slash(read):
    assert read("time,Count [×10⁶]/mL\n0,1\n").columns[0].unit == "10⁶/mL"


def test_a_column_splits_tables_into_runs_which_share_the_others(tmp_path):
    (tmp_path / "a.csv").write_text("Tank,time,x\nR1,0,1\n,1,2\nR2,0,3\n,2,4\nMean,,\n")
    (tmp_path / "b.csv").write_text("time,tank,s\n0,r2,7\ntime,tank,s\n0,r1,8\n")
    (tmp_path / "c.csv").write_text("time,F\n0,9\n")
    first, second = RunReader(Reading(), "tank").read(tmp_path)
    assert (first.name, table(first)) == ("R1", {"x": [(0, 1), (1, 2)], "s": [(0, 8)], "F": [(0, 9)]})
    assert (second.name, table(second)) == ("R2", {"x": [(0, 3), (2, 4)], "s": [(0, 7)], "F": [(0, 9)]})
    (tmp_path / "c.csv").write_text("time,tank,F\n0,R1,9\n1,,9\n2,R1,9\n")
    with pytest.raises(InputError, match=r"c.csv:3: this row has no `tank`"):
        RunReader(Reading(), "tank").read(tmp_path)


@pytest.mark.parametrize(
    "header",
    [
        "VCD (x10^6) cells/mL",
        "VCD x10^6 (cells/mL)",
        "VCD (10⁶) [cells/mL]",
        "VCD [1e6] (cells/mL)",
        "VCD (E6) cells/mL",
        "VCD (cells/mL) ×10^6",
        "VCD (cells/mL) (x 10^6)",
        "VCD in millions (cells/mL)",
        "VCD (million cells/mL)",
        "VCD (10E6 cells/mL)",
        "VCD (x106 cells/mL)",
        "VCD (x1000) cells/µL",
        "VCD (x10^6)\nh,cells/mL",
        "VCD x10^6\nh,cells/mL",
    ],
)
def test_a_power_of_ten_is_part_of_the_unit(read, header):
    column = find_column(read(f"time,{header}\n0,2\n"), header.split("\n")[0])
    assert conversion(column.unit, "cells/mL")(column.values[0]) == 2e6


def test_a_number_is_no_start_if_it_is_a_date(read):
    assert list(read(dated("Date|x|s", ","), start="20250415").time) == [8, 9.5, 11]
    later = read(dated("Date|x|s", ","), start="1.5")
    assert (list(later.time), f"{later.start:%H:%M}") == ([-1.5, 0, 1.5], "09:30")


def test_the_command_takes_a_folder_and_says_what_each_step_decided(tmp_path):
    (tmp_path / "a.txt").write_text("Run 7\ntime (min)\ttag\tvalue\n0\tx\t1\n30\tx\t2\n")
    (tmp_path / "photo.png").write_bytes(b"\x89PNG")
    (layout,) = json.loads(manual.run_command(["data", str(tmp_path), "--json"]))["layouts"]
    assert layout == {
        "origin": str(tmp_path / "a.txt"),
        "split": "UTF-8 text, at tabs",
        "table": "lines 2 to 4",
        "header": "line 2",
        "time": "`time (min)`, as elapsed times",
        "shape": "a row for each reading, of the variable in `tag`",
    }
