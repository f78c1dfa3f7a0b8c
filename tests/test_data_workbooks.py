"""xlsx files: sheets, typed cells, formulas, and archives that are something else."""

import zipfile
from datetime import date

import numpy as np
import openpyxl
import pytest

from fuzzyfde import limits
from fuzzyfde.data.options import ReadOptions
from fuzzyfde.data.reading import read_data
from fuzzyfde.errors import ModelError


def saved(folder, replacements=(), **sheets):
    """`replacements` are made in the XML, for what openpyxl does not write."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "book.xlsx", "w") as changed:
        for name in plain.namelist():
            text = plain.read(name).decode().replace("<v></v>", "<v/>").replace("<v />", "<v/>")
            for old, new in replacements:
                text = text.replace(old, new)
            changed.writestr(name, text, zipfile.ZIP_DEFLATED)
    return folder / "book.xlsx"


def test_a_table_off_the_corner_of_the_second_sheet(tmp_path):
    table = [["Date", "Y"], [date(2020, 3, 3), 1.336], [date(2020, 3, 2), "#N/A"], ["Total", "=SUM(C4:C5)"]]
    path = saved(tmp_path, About=[["y", "cases"]], Cases=[["Report"], [], *([None, *row] for row in table)])
    data = read_data(path, ["y"])
    np.testing.assert_array_equal([data.times, data.columns["y"]], [[1, 2], [np.nan, 1.336]])
    assert data.places == ("row 5", "row 4") and "The sheet is 'Cases'." in data.notes and not data.warnings


def test_two_sheets_that_could_be_meant(tmp_path):
    path = saved(tmp_path, North=[["t", "y"], [1, 2]], South=[["t", "y"], [1, 3]])
    assert read_data(path, ["y"], ReadOptions(sheet="south")).columns["y"] == [3]
    for sheet in (None, "East"):
        with pytest.raises(ModelError, match="--sheet one of 'North', 'South'"):
            read_data(path, ["y"], ReadOptions(sheet=sheet))


def test_formulas(tmp_path):
    rows = [["t", "y"], [1, "=2+3"], [2, "=2+3"], [3, 4]]
    assert list(read_data(saved(tmp_path, [("<v/>", "<v>5</v>")], a=rows), ["y"]).columns["y"]) == [5, 5, 4]
    empty_text = [("><f>", ' t="str"><f>')]
    assert np.isnan(read_data(saved(tmp_path, empty_text, a=rows), ["y"]).columns["y"][:2]).all()
    for unsaved in ("<v/>", "<v>0</v>"):
        with pytest.raises(ModelError, match=r"row 2: .* formula with no saved value"):
            read_data(saved(tmp_path, [("<v/>", unsaved)], a=rows), ["y"])


@pytest.mark.parametrize(
    "rows", [[["t", "y"], [1, 2], ["=A2+1", 3]], [["t", "y"], [1, 2], [2, 2], ["=A3+1", "=B3"]]], ids=["time", "both"]
)
def test_a_last_row_of_formulas_is_no_note(rows, tmp_path):
    with pytest.raises(ModelError, match="formula with no saved value"):
        read_data(saved(tmp_path, a=rows), ["y"])


def test_a_wrong_stated_size_cuts_nothing_off(tmp_path):
    path = saved(tmp_path, [('ref="A1:B3"', 'ref="A1:B2"')], a=[["t", "y"], [1, 2], [2, 3]])
    assert list(read_data(path, ["y"]).times) == [1, 2]


def test_other_archives(tmp_path, monkeypatch):
    path = saved(tmp_path, [("<sheetData>", "<sheetData>" + " " * 100_000)], a=[["t", "y"], [1, 2]])
    monkeypatch.setattr(limits, "DATA_BYTES", 50_000)
    with pytest.raises(ModelError, match="unpacks to more than the limit"):
        read_data(path, ["y"])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ModelError, match="damaged"):
        read_data(path, ["y"])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", "t,y\n1,2\n")
    with pytest.raises(ModelError, match="zip archive"):
        read_data(path, ["y"])
