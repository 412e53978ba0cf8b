"""Data and sweep files as people save them."""

import csv
import io
import json
from unittest.mock import patch

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import survey_case
from vmp_ray import InputError
from vmp_ray.api.planning import read_plan
from vmp_ray.errors import collected_doubts
from vmp_ray.models.random_effects.groups import read_groups
from vmp_ray.readers import rows
from vmp_ray.readers.data import by_name, entries_of
from vmp_ray.readers.table import Column, Table
from vmp_ray.readers.text import _blocks
from vmp_ray.reporting.terminal.preview import preview
from vmp_ray.sweep.sweep_file import read_sweep

CLEAN = "place,n,dose_rate\nZürich,3,0.5\nGenève,1200,-1.234\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {"n": ([3, 1200], "i"), "dose_rate": ([0.5, -1.234], "f")}


def read(path, names=tuple(EXPECTED)):
    with collected_doubts():  # test_untidy.py has those
        values = {name: e.numbers() for name, e in by_name(entries_of(path, names), names).items()}
    return {name: (column.tolist(), column.dtype.kind) for name, column in values.items()}


def saved(folder, text, name="a.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"],
)
def test_every_encoding_gives_the_same_values(tmp_path, encoding):
    assert read(saved(tmp_path, SEMICOLONS, encoding=encoding)) == EXPECTED
    sweep = saved(tmp_path, "# Zürich\r\nmodel: hpv\r\n", "a.yaml", encoding)
    assert read_sweep(sweep).sweep.model == "hpv"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("-1.2", "\uff0d\uff11\uff0e\uff12"),
        SEMICOLONS.replace(";", "\t"),
        SEMICOLONS.replace("1200", "1\xa0200"),
        "sep=;\n" + SEMICOLONS,
        "Doses, by place, in 2024\n\n" + SEMICOLONS,
        "Year,2024,\n" + CLEAN,
        "\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.replace("n,dose_rate", " N ,Dose Rate"),
        'n,dose_rate\n3,"0,5"\n1200,"-1,234"\n',
        '"","n","dose.rate"\n"1",3,0.5\n"2",1200,-1.234\n',
        '"n","dose_rate"\n"7",3,0.5\n"4",1200,-1.234\n',
        "n\tdose_rate\n1\t3\t0.5\n2\t1200\t-1.234\n",
        '"n" "dose_rate"\n"1" 3 0.5\n"2" 1200 -1.234\n',
    ],
)
def test_every_layout_gives_the_same_values(tmp_path, text):
    assert read(saved(tmp_path, text)) == EXPECTED


@pytest.mark.parametrize(
    "text", ["y\n0,5\n12,25\n", "Title\ny\n\n0.5\n\n12.25\n", '"y"\n"1",0.5\n"2",12.25\n']
)
def test_one_column_is_read_whole(tmp_path, text):
    assert read(saved(tmp_path, text), ["y"]) == {"y": ([0.5, 12.25], "f")}


@pytest.mark.parametrize("suffix", ["xlsx", "json", "npz", "parquet"])
def test_every_format_gives_the_same_values(tmp_path, suffix):
    table, path = pd.read_csv(saved(tmp_path, CLEAN)), tmp_path / f"data.{suffix}"
    {
        "xlsx": lambda: table.to_excel(path, startrow=2, startcol=1),
        "parquet": lambda: table.set_index("place").to_parquet(path),
        "json": lambda: path.write_text(json.dumps(table.to_dict("list"))),
        "npz": lambda: np.savez(path, **table.to_dict("list")),
    }[suffix]()
    assert read(path) == EXPECTED
    (place,) = by_name(entries_of(path, EXPECTED), ["place"]).values()
    assert place.values().codes.tolist() == [1, 0]


def test_a_workbooks_cover_sheet_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("Doses")
    for row in (["N", "dose rate"], [3, 0.5], [1200, -1.234]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx") == EXPECTED


def test_in_a_workbook_only_text_can_be_ambiguous(tmp_path):
    table = pd.DataFrame({"stored": [1.234, 2], "typed": ["1.234", "2"], "other": ["0,5", "1"]})
    table.to_excel(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", ["stored"]) == {"stored": ([1.234, 2], "f")}
    with pytest.raises(InputError, match="row 2, column 'typed': the point"):
        read(tmp_path / "a.xlsx", ["typed"])


@given(
    st.lists(st.tuples(st.integers(-9999, 9999), st.integers(-(10**7), 10**7)), min_size=1),
    st.integers(1, 4),
    st.sampled_from([",.", ";,", "\t,", ";.", "\t."]),
)
def test_a_table_is_read_exactly_or_refused_as_ambiguous(tmp_path_factory, pairs, places, style):
    table = pd.DataFrame([(n, y / 10**places) for n, y in pairs], columns=["n", "y"])
    path = tmp_path_factory.getbasetemp() / "random.csv"
    table.to_csv(path, sep=style[0], decimal=style[1], index=False)
    try:
        found = {name: values for name, (values, _) in read(path, ["n", "y"]).items()}
    except InputError as error:
        found = "may mark decimals or thousands" in str(error) and style != ",."
    assert found in (True, table.to_dict("list"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y\n1,2\n3,\n", "row 3, column 'y': the value is missing"),
        ("a.csv", "Title\n\nx,Y\n1,NA\n", "row 4, column 'Y': the value is missing"),
        ("a.csv", "y\n1\n\n3\n", "row 3, column 'y': the value is missing"),
        ("a.csv", "x,y\n1,2\n3\n", "row 3, column 'y': it has 1 cells"),
        ("a.csv", "x,y\n7,2,5\n8,3,5\n", "row 2: it has 3 cells"),
        ("a.csv", "x,y\n1,5%\n", "row 2, column 'y': '5%' is not a number"),
        ("a.csv", "x;y\n1;950\n2;1.234\n", "row 3, column 'y': the point in '1.234' may mark"),
        ("a.csv", 'x,y\n1,950\n2,"1,234"\n', "row 3, column 'y': the comma in '1,234' may mark"),
        ("a.csv", "x;y\n1;2,5\n2;3.5\n", "row 3, column 'y'.*different decimal marks"),
        ("a.csv", "y\n1,5\n2,5\n", "row 2, column 'y': '1,5' may be one number"),
        ("a.csv", 'y,note\n1,"open\n2,b\n3,c\n', "row 2: a quote is misplaced"),
        ("a.csv", "x,y\na,1\nb,2\nTotal,3\n", "row 4, column 'y'.*total of the others"),
        ("a.csv", "y,y\n1,2\n", "'y' is given twice"),
        ("a.csv", "Y,\uff59\n1,2\n", "both 'Y' and '\uff59' could be 'y'"),
        ("a.csv", "PK\x03\x04\x14\x00", "not a text file"),
        ("a.json", '{"y": [1, null]}', r"'y'\[1\] is missing"),
        ("a.json", '{"y": [[1], [2, 3]]}', "rows of different lengths"),
        ("a.json", '{"y": [1,]}', "line 1, column"),
        ("a.json", "[1]", "must map names to arrays"),
        pytest.param("a.json", '{"y":' + "[" * 10**5, "nested more than 64", id="very deep"),
        pytest.param("a.json", '{"y":' + "[" * 99 + "]" * 99 + "}", "nested more", id="deep"),
        ("a.npz", "text", "not an npz file"),
        ("a.xlsx", "text", "not a readable xlsx file"),
        ("a.parquet", "text", "not a readable Parquet file"),
        ("a.dat", "y\n1\n", "must end in"),
    ],
)
def test_bad_or_ambiguous_data_are_located(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(saved(tmp_path, text, name), ["y"])


def test_names_that_differ_only_in_case_are_kept_apart(tmp_path):
    path = saved(tmp_path, "N,n\n1,2\n")
    assert read(path, ["n", "N"]) == {"n": ([2], "i"), "N": ([1], "i")}
    assert read(saved(tmp_path, "N,x\n1,2\n"), ["n", "N"]) == {"N": ([1], "i")}


def test_a_title_and_row_names_are_no_groups(tmp_path):
    groups = read_groups(saved(tmp_path, "Yields in 2024\n\nUnnamed: 0;1;2\n0;1,5;4\n1;2;\n"))
    np.testing.assert_equal(groups, {"1": [1.5, 2], "2": [4, np.nan]})


def test_a_missing_column_is_named_with_its_file(tmp_path):
    path = saved(tmp_path, "z\n1\n")
    with pytest.raises(InputError, match=r"needs 'y'.*a\.csv"):
        read_plan(survey_case.write(tmp_path), [f"data={path}"])


def test_check_prints_the_same_for_equivalent_files_only(tmp_path):
    sweep = survey_case.write(tmp_path)

    def printed(text):
        return preview(*read_plan(sweep, [f"data={saved(tmp_path, text)}", "flow.local=flow"]))

    clean = printed("z,y\n1.0,0.5\n2.0,1.5\n3.0,-0.0\n")
    assert "z: shape (3,), integer, 1 to 3, checksum " in clean
    assert printed("Survey\r\nY;Z\r\n0,5;1\r\n1,5;2\r\n0;3\r\n") == clean
    assert printed("z,y\n2.0,0.5\n1.0,1.5\n3.0,-0.0\n") != clean


CELLS = st.sampled_from(
    ["", " ", "1", " 2.5 ", "a b", '"q"', '""', '"a,b"', '"a\nb"', '"x""y"', "é"]
)


@given(st.lists(st.lists(CELLS, min_size=1, max_size=4), min_size=1), st.integers(1, 30))
def test_rows_are_those_of_pythons_csv_wherever_the_blocks_end(table, block):
    text = "".join(",".join(row) + "\n" for row in table)
    parsed = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    trimmed = ((n, [cell.strip() for cell in row]) for n, row in enumerate(parsed, 1))
    with patch("vmp_ray.readers.text._BLOCK_BYTES", block):
        blocks = _blocks(io.BytesIO(text.encode()))
    with patch.object(rows, "_BATCH_CELLS", block):
        found = [row for batch in rows.text_batches("a.csv", blocks, ",") for row in batch.rows()]
    assert found == [(n, row) for n, row in trimmed if any(row)]


NUMERALS = "1 -0 +7 007 1.5 .5 5. 1e3 1E-2 1.234 -1.234 12,5 1,234 1,234,567 NA nan 1-2 e 0x1F 1_0"


@given(st.lists(st.sampled_from([*NUMERALS.split(), "9" * 19, ""]), min_size=1, max_size=4))
@settings(max_examples=400)
def test_arrows_shortcut_reads_and_refuses_what_the_general_parser_does(cells):
    def outcome():
        table = Table("a.csv", ["y", ""], 1, [pa.chunked_array([cells])] * 2, np.arange(4) + 2, ";")
        try:
            with collected_doubts() as doubts:
                values = table.columns[0].numbers(gaps=True)
        except InputError as error:
            return str(error)
        return values, (values.dtype.kind, len(doubts))

    with patch.object(Column, "_plain", None):
        general = outcome()
    np.testing.assert_equal(
        *((x[0] + 0, x[1]) if type(x) is tuple else x for x in (outcome(), general))
    )


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("", "the value is missing"),
        ("n.d.", "'n.d.' is not a number"),
        ('"2,5"', "different decimal marks"),
    ],
)
def test_a_fault_far_down_a_long_table_is_located(tmp_path, monkeypatch, cell, message):
    monkeypatch.setattr("vmp_ray.readers.text._BLOCK_BYTES", 1000)
    lines = [f"{n},{n}.5" for n in range(5000)]
    lines[4321] = f"1,{cell}"
    with pytest.raises(InputError, match=f"row 4324, column 'y': .*{message}"):
        read(saved(tmp_path, "\n".join(["x,y", "", *lines])), ["y"])
