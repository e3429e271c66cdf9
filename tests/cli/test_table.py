import csv

import pytest

from torchl01.cli.table import write_table
from torchl01.files.spreadsheet import as_text

FORMULAS = ["=1+1", "+1", "-cat", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1", "#N/A"]
VALUES = ["007", "1e5", ".5", "1,000", "50%", "$5", "(3)", "TRUE", "false", "１２"]
DATES = ["MARCH1", "SEPT2", "1-Dec", "3/4", "2024-01-02T03:04", "12:30", "3 pm", "3月1日"]


@pytest.mark.parametrize("name", [*FORMULAS, *VALUES, *DATES, "'quoted"])
def test_a_name_that_a_spreadsheet_would_convert_is_guarded(name):
    assert as_text(name) == f"'{name}"


@pytest.mark.parametrize(
    "name", ["cat", "T-shirt/top", "n0144", "007.jpg", "/a/1.png", "../1.png", "猫", "May", "1_2"]
)
def test_an_ordinary_name_is_left_alone(name):
    assert as_text(name) == name


@pytest.mark.parametrize(
    ("plain", "start", "second"), [(False, "\ufeff", "'007"), (True, "", "007")]
)
def test_names_and_numbers_survive_the_file(tmp_path, plain, start, second):
    path = tmp_path / "table.csv"
    write_table(path, ["file", "class", "score"], [['é, "猫"\n.png', "007", -0.5]], plain)
    with path.open(encoding="utf-8", newline="") as file:
        header, row = csv.reader(file)
    assert header == [f"{start}file", "class", "score"]
    assert row == ['é, "猫"\n.png', second, "-0.5"]
