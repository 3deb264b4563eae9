"""Files as instruments and programs write them, through the command line."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zipfile
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from sps_jax.cli.reading import sources as limits

from tables import read

EXPORTS = Path(__file__).parent / "exports"
FIELDS = pd.read_csv(EXPORTS / "small.csv.gz")


@pytest.mark.parametrize(
    ("name", "columns", "skip", "places", "note"),
    [
        ("units_row.csv", "v t", 2, (1, 0), "line 2, which looks like units"),
        ("r_write_table.txt", "y x", 1, (1, 2), "row names.*'y' is column 2 .first value '1.00'"),
        ("short_last_column.lvm", "Force X_Value", 1, (1, 0), "before the last column"),
        ("label_before_header.dat", "y x", 1, (0, 1), "'Data:', is taken as a label"),
        ("label_before_header.dat", "1 2", 1, (0, 1), "Line 1 is taken as the header"),
        ("preamble_with_number.txt", "v t", 4, (1, 0), "^$"),
        ("preamble_with_number.txt", "2 1", 4, (1, 0), "Line 4 is taken as the header"),
        ("shifted_comment_header.txt", "4 3", 1, (3, 2), "No header"),
    ],
)
def test_ordinary_exports(name, columns, skip, places, note):
    table = read(EXPORTS / name, columns.split())
    delimiter = "," if name.endswith("csv") else None
    expected = np.loadtxt(EXPORTS / name, delimiter=delimiter, skiprows=skip, usecols=places)
    np.testing.assert_array_equal(list(table.columns.values()), expected.T)
    assert re.search(note, table.notes)


@pytest.mark.slow
def test_norris_as_it_is(run):
    path = resources.files("scipy.stats") / "tests/data/nist_linregress/Norris.dat"
    found, _ = run(path, "--y y --x x --intercept")
    np.testing.assert_allclose(found["estimate"], [-0.262323073774029, 1.00211681802045], 1e-11)


def test_a_comment_that_only_has_as_many_words_is_no_header(run):
    path = EXPORTS / "shifted_comment_header.txt"
    _, error = run(path, "--y level --x time --intercept", status=1)
    assert re.search(r"by number.*3: 2020.000, 4: 300.01", error)
    assert run(path, "--y 4 --x 3 --intercept")[0]["estimate"][1] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("comment", "good"),
    [
        ("# x y z", True),
        ("#x  y  z", True),
        ("#\tx\ty\tz", True),
        ("#  x        y z", True),  # Each over its column.
        ("# x y z\n# s m kg\n# -----", True),
        ("# columns: x y z", True),
        ("# y against x", False),
        ("# x (s) y", False),
        ("#         x     y  z", False),
        ("# x   y z", False),
        ("# x y data\n# from the second run", False),
    ],
)
def test_evidence_for_a_header_in_a_comment(comment, good, tmp_path):
    (tmp_path / "f").write_text(f"{comment}\n10.25    20.5 3\n11.25    21.5 4\n")
    if good:
        table = read(tmp_path / "f", ["y", "x"])
        assert "'y' is column 2 (first value '20.5'), 'x' is column 1" in table.notes
    else:
        with pytest.raises(ValueError, match="do not line up"):
            read(tmp_path / "f", ["y", "x"])


ROWS = "".join(f"{i},{2 * i + i % 3}\n" for i in range(1, 9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (f"x,y\n{ROWS}9,n.d.\n", "--y y"),
        (f"x,y\n{ROWS}9,\n", "--y y"),
        (f"x,y\n{ROWS}#9,3\n", "--y y"),
        (f"1,2\nx,y\n{ROWS}", "--y y"),
        (f"Run,7\n{ROWS}", "--y 2"),
        (f"x,y\n{ROWS}9,-1e30\n10,-1E+30\n11,?\n", "--y y --na -1e30 --na ?"),
    ],
)
def test_each_flag_that_a_message_offers_works(content, flags, run, tmp_path):
    (tmp_path / "f").write_text(content)
    _, error = run(tmp_path / "f", flags, status=1)
    remedy = re.search(r"(--\w+ (?:'[^']*'|\S+?)(?: --missing drop)?)(?: to|\.$)", error.strip())
    assert run(tmp_path / "f", f"{flags} {remedy[1]}")[0]["n"] == 8


def workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame().to_excel(book, sheet_name="Blank")
        dated = FIELDS.assign(date=pd.to_datetime(FIELDS.date))
        dated.to_excel(book, sheet_name="Trial", startrow=2, startcol=1, index=False)
        book.sheets["Trial"]["A1"] = "Field trial, 2024"
        FIELDS[:9].to_excel(book, sheet_name="Pilot", index=False)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["gz", "bz2", "xz", "xlsx", "parquet"])
def test_every_container_gives_the_same_fit(form, run, tmp_path):
    path = tmp_path / f"data.{form}"
    if form == "xlsx":
        workbook(path)
    elif form == "parquet":
        FIELDS.assign(date=pd.to_datetime(FIELDS.date)).to_parquet(path)
    else:
        path.write_bytes(
            {"gz": gzip, "bz2": bz2, "xz": lzma}[form].compress(FIELDS.to_csv().encode())
        )
    formula = "np.log(response) ~ dose + site"
    found, _ = run(path, f"--formula '{formula}' --weights dose --blocks date")
    expected = smf.wls(formula, FIELDS, weights=FIELDS.dose).fit().params
    np.testing.assert_allclose(found["estimate"], expected[found["names"]], rtol=1e-9)
    for flags in ("--y response --x date", "--formula 'response ~ date'"):
        assert "days(date)" in run(path, flags, status=1)[1]
    slope = run(path, "--formula 'response ~ days(date)'")[0]["estimate"][1]
    days = (pd.to_datetime(FIELDS.date) - pd.Timestamp("2024")).dt.days
    assert slope == pytest.approx(np.polyfit(days, FIELDS.response, 1)[0])


def test_sheets(run, tmp_path):
    workbook(path := tmp_path / "book.xlsx")
    assert "Read the sheet 'Trial'" in run(path, "--y dose")[1]
    assert (
        run(path, "--y dose --sheet pilot")[0]["n"] == run(path, "--y dose --sheet 3")[0]["n"] == 9
    )
    assert "'Pilot'" in run(path, "--y dose --sheet none", status=1)[1]
    assert "--sheet" in run(path, "--y yield", status=1)[1]
    assert "Line 4, column 'site'" in run(path, "--y site", status=1)[1]


def test_a_slip_of_the_hand_makes_no_category(run, tmp_path):
    (tmp_path / "f").write_text(f"x,y\n{ROWS}9o,3\n")
    assert "Line 10, column 'x'" in run(tmp_path / "f", "--formula 'y ~ x'", status=1)[1]


def test_the_size_limit_holds_after_unpacking(run, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    text, archive = b"y\n" + b"1\n" * 10_000, io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", text)
    columnar = pd.DataFrame({"y": np.ones(10_000)}).to_parquet()
    for data in (gzip.compress(text), archive.getvalue(), columnar):
        assert len(data) < 10_000
        (tmp_path / "f").write_bytes(data)
        assert "larger than the limit" in run(tmp_path / "f", "--y y", status=1)[1]
    (tmp_path / "f").write_bytes(gzip.compress(text[:99])[:-9])
    assert "damaged" in run(tmp_path / "f", "--y y", status=1)[1]


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    error = run(EXPORTS / "sentinel.csv", "--formula 'v ~ t'", status=1)[1]
    assert 'pip install ".[tables]"' in error


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ('"1\n2"', r"Line 10, column 'y': '1\\n2' is not a number"),
        ("(3.5)", "write it as -3.5"),
        ("3.5-", "write it as -3.5"),
        ("3\0", "Line 10 holds a zero byte"),
    ],
)
def test_an_odd_cell_gets_its_cause(cell, message, tmp_path):
    (tmp_path / "f").write_text(f"x,y\n{ROWS}9,{cell}\n")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "f", ["y"])


def test_wide_digits_are_numbers_and_a_label_keeps_its_line_break(tmp_path):
    (tmp_path / "f").write_text('y,site\n－０．５,"a\nb"\n２,ab\n', "utf-8")
    table = read(tmp_path / "f", ["y"], blocks="site")
    assert (table.columns["y"].tolist(), table.blocks) == ([-0.5, 2], ["a\nb", "ab"])


@pytest.mark.parametrize("label", ["North", "north.", "ｎｏｒｔｈ"])
def test_a_label_typed_in_two_ways_splits_no_block_and_no_level(label, tmp_path):
    (path := tmp_path / "f").write_text(f"y,site\n1,{label}\n2,north\n3,north 2\n5,north", "utf-8")
    joined = read(path, ["y"], blocks="site")
    assert joined.blocks == ["north", "north", "north 2", "north"]
    assert "read as one label" in joined.notes
    with pytest.raises(ValueError, match=f"line 2, '{label}'.*--keep '?{label}"):
        read(path, formula="y ~ site")
    kept = read(path, formula="y ~ site", blocks="site", keep=label)
    assert kept.blocks == kept.columns["site"].tolist() == [label, "north", "north 2", "north"]


@pytest.mark.parametrize(("usual", "rare", "levels"), [("East", "east.", 1), ("Aa", "aa", None)])
def test_only_a_slip_in_a_word_joins_two_levels(usual, rare, levels, tmp_path):
    (path := tmp_path / "f").write_text(f"y,site\n1,{rare}\n" + f"2,{usual}\n" * 9)
    with contextlib.nullcontext() if levels else pytest.raises(ValueError, match="--keep aa"):
        assert set(read(path, formula="y ~ site").columns["site"]) == {usual}


def test_an_accent_is_one_letter_however_it_is_stored(tmp_path):
    (path := tmp_path / "f").write_text("y,site\n1,S\u00fcd\n2,Su\u0308d\n", "utf-8")
    table = read(path, formula="y ~ site")
    assert table.columns["site"].tolist() == ["Süd", "Süd"]


@pytest.mark.parametrize("style", ["{}.08.2019", "08/{}/19", "{}-Aug-2019", "{}:30"])
@pytest.mark.parametrize("term", [None, "date", "days(date)", "center(date)"])
def test_advice_on_dates_can_be_followed_from_the_command_line(run, tmp_path, style, term):
    path = tmp_path / "dates.csv"
    path.write_text("date,y\n" + "".join(f"{style.format(i)},{i % 5}\n" for i in range(1, 13)))
    flags = "--y y --x date" if term is None else f"--formula 'y ~ {term}'"
    message = run(path, flags, status=1)[1]
    assert repr(style.format(1)) in message and "year first, as 2024-03-10" in message
    assert "pandas" not in message and "format=" not in message


def test_days_names_a_date_that_does_not_exist(run, tmp_path):
    path = tmp_path / "dates.csv"
    path.write_text("date,y\n" + "".join(f"2019-02-{i},{i % 5}\n" for i in range(20, 31)))
    assert "column 'date' has '2019-02-29'" in run(path, "--formula 'y ~ days(date)'", status=1)[1]
    assert "without days()" in run(path, "--formula 'y ~ days(y)'", status=1)[1]
