"""Summary rows, workbooks and labels, as people really leave them."""

import gzip
import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from sps_jax.cli.reading import sources as limits

from tables import read

EXPORTS = Path(__file__).with_name("exports")
TABLE = pd.read_csv(EXPORTS / "summary_rows.csv")[:12]
SLOPE, LINE = 0.80308923, "--y y --x x"


def test_a_summary_is_refused_and_the_remedy_works(run):
    error = run(EXPORTS / "summary_rows.csv", LINE, status=1)[1]
    assert "Line 14" in error and error.strip().endswith("--last-line 13.")
    found, _ = run(EXPORTS / "summary_rows.csv", f"{LINE} --last-line 13")
    assert (found["n"], found["estimate"]) == (12, pytest.approx([SLOPE]))
    assert run(EXPORTS / "summary_rows.csv", f"{LINE} --last-line 17")[0]["n"] == 16
    assert "leaves no line" in run(EXPORTS / "summary_rows.csv", f"{LINE} --last-line 0", 1)[1]


@pytest.mark.parametrize("labels", [["Moyenne", "Écart", "Nb"], ["合計", "a", "b"], [""] * 3, None])
@pytest.mark.parametrize(
    "statistics", [["mean"], ["sum"], ["std", "mean"], ["sum", "mean", "count"], ["median", "max"]]
)
def test_a_summary_is_known_whatever_its_labels(labels, statistics, tmp_path):
    summary = TABLE[["x", "y"]].agg(statistics).round(3)
    table = pd.concat([TABLE, summary.assign(sample=(labels or [0] * 3)[: len(summary)])])
    table[["x", "y"] if labels is None else ["sample", "x", "y"]].to_csv(
        tmp_path / "f", index=False
    )
    with pytest.raises(ValueError, match="Line 14 looks like a summary"):
        read(tmp_path / "f", ["x", "y"])


@pytest.mark.parametrize("label", [None, "Gesamtwert"])
@pytest.mark.parametrize("statistics", [["sum"], ["mean"], ["sum", "mean"], ["mean", "std"]])
def test_a_summary_above_the_table_is_refused_and_both_remedies_work(
    statistics, label, run, tmp_path
):
    summary = TABLE[["x", "y"]].agg(statistics).round(4).assign(sample=label)
    columns, after = ["sample", "x", "y"][label is None :], 2 + len(statistics)
    pd.concat([summary, TABLE])[columns].to_csv(path := tmp_path / "f", index=False)
    error = run(path, LINE, status=1)[1]
    assert "give --first-line 2." in error and f"pass --first-line {after}." in error
    found, _ = run(path, f"{LINE} --first-line {after}")
    assert (found["n"], found["estimate"]) == (12, pytest.approx([SLOPE]))
    assert run(path, f"{LINE} --first-line 2")[0]["n"] == 12 + len(statistics)


def test_a_total_above_the_table_is_known_by_its_label_alone(tmp_path):
    (path := tmp_path / "f").write_text(TABLE.to_csv(index=False).replace("\n", "\nTotal,7,7\n", 1))
    with pytest.raises(ValueError, match="Line 2 looks like a summary of the rows below"):
        read(path, ["x", "y"])


def test_a_summary_that_is_out_of_date_is_refused(run):
    path, flags = EXPORTS / "stale_summary.csv", "--y load --x time"
    assert "Line 19 looks like a summary" in run(path, flags, status=1)[1]
    assert read(path, ["load"], last_line=18).n == 16


@pytest.mark.parametrize(
    ("label", "ending", "is_summary"),
    [
        ("{}", "\nMittelwert,7,7", True),
        ("{}", ",,\nMoyenne,7,7\nÉcart,2,3", True),
        ("{}", "Avg.,7,7", True),
        ("{}", "Total,7,7\nLow,1,1\nHigh,2,2\nOther,3,3", True),
        ("site", "Std. dev.,7,7\nStandard error (n=12),2,3", True),
        ("site", "\nMedian,7,7", True),
        ("{}", "\n13,7,7\n14,2,3", False),
        ("{}", "extra,7,7", False),
        ("{}", "\nNA,7,7", False),
        ("site", "Max,7,7", False),
        ("site", "\nhill,7,7", False),
        ("y", "n,7,7\nn,2,3", False),
    ],
)
def test_labels_alone_need_two_signs_of_a_summary(label, ending, is_summary, tmp_path):
    rows = [f"{label.format(i)},{x},{y}" for i, (x, y) in enumerate(TABLE[["x", "y"]].values)]
    (path := tmp_path / "f").write_text("\n".join(["id,x,y", *rows, ending]), "utf-8")
    if is_summary:
        with pytest.raises(ValueError, match=r"Line 1[45] looks like a summary"):
            read(path, ["x", "y"])
    else:
        assert read(path, ["x", "y"]).columns["y"][12] == 7


@given(st.integers(0, 10**6), st.integers(5, 40), st.integers(0, 4), st.integers(1, 2))
def test_observations_are_not_taken_for_a_summary(tmp_path_factory, seed, n, digits, width):
    rows = np.random.default_rng(seed).normal(3, 1, (n, width)).round(digits)
    np.savetxt(path := tmp_path_factory.mktemp("t") / "f", rows, fmt="%g", delimiter="\t")
    assert read(path, ["1", "2"][:width]).n == n


def test_error_values_are_missing_values(run):
    assert "Line 6, column" in run(EXPORTS / "error_cells.xlsx", LINE, status=1)[1]
    found, kept = run(EXPORTS / "error_cells.xlsx", f"{LINE} --missing drop")[0], TABLE.drop(4)
    assert (found["n"], found["dropped"]) == (11, 1)
    assert found["estimate"] == pytest.approx([kept.x @ kept.y / (kept.x @ kept.x)])


@pytest.mark.parametrize("kind", ["xls", "xlsb", "ods"])
def test_a_row_of_errors_is_missing_in_every_kind_of_workbook(kind, tmp_path):
    path = EXPORTS / "error_cell.xls"
    if kind != "xls":
        write = {"ods": ods, "xlsb": xlsb}[kind]
        (path := tmp_path / "f").write_bytes(write({"a": [(1, 1), (2, 1), (3, 1)]}, error_row=2))
    with pytest.raises(ValueError, match=r"Line 2.*missing value"):
        read(path, ["1"])
    table = read(path, ["1"], missing="drop")
    np.testing.assert_equal(table.columns["column 1"], [1, np.nan, 3])


def test_uncalculated_and_hidden_rows_are_not_passed_over(run, tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "y"], *TABLE[["x", "y"]].values.tolist(), ["=A2", "=B2"]]:
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    book.save(tmp_path / "f.xlsx")
    found, notes = run(tmp_path / "f.xlsx", f"{LINE} --missing drop")
    assert (found["n"], found["dropped"]) == (12, 1)
    assert "1 hidden" in notes


def test_the_first_visible_sheet_is_read(run):
    found, notes = run(EXPORTS / "hidden_first_sheet.xlsx", LINE)
    assert found["estimate"] == pytest.approx([SLOPE]) and "sheet 'data'" in notes
    assert run(EXPORTS / "hidden_first_sheet.xlsx", "--y y --sheet draft")[0]["estimate"] == [1]


def test_a_far_cell_is_named(run):
    assert "cell BZ900000" in run(EXPORTS / "far_cell.xlsx", LINE, status=1)[1]


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def ods(sheets, error_row=None):
    """A workbook from {name: [(row, column)]}, with one cell to a row. A cell holds its row."""
    content = "<office:document-content>"
    for name, cells in sheets.items():
        content, done = f'{content}<table:table table:name="{name}">', 0
        for row, column in cells:
            empty = f'<table:table-cell table:number-columns-repeated="{column - 1}"/>'
            gap = f'<table:table-row table:number-rows-repeated="{row - done - 1}">{empty}'
            content += f"{gap}</table:table-row>" * (row > done + 1)
            content += f"<table:table-row>{empty * (column > 1)}<table:table-cell "
            if row == error_row:  # As a German LibreOffice writes it.
                content += 'office:value-type="string" office:string-value="" '
                content += 'calcext:value-type="error"><text:p>#WERT!</text:p></table:table-cell>'
            else:
                content += f'office:value-type="float" office:value="{row}"/>'
            content += "</table:table-row>"
            done = row
        content += "</table:table>"
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": content + "</office:document-content>",
        }
    )


def xlsb(sheets, is_cut_short=False, error_row=None):
    """Likewise."""

    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind, 1]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    members, listed, links = {}, b"", ""
    for name, cells in sheets.items():
        listed += record(156, bytes(8) + text(name) + text(name))
        links += f'<Relationship Id="{name}" Target="worksheets/{name}.bin" Type="x/worksheet"/>'
        rows = b"".join(
            record(0, struct.pack("<I13x", row - 1))
            + (
                record(3, struct.pack("<IIB", column - 1, 0, 7))
                if row == error_row
                else record(5, struct.pack("<IId", column - 1, 0, row))
            )
            for row, column in cells
        )
        start = record(129) + record(148, bytes(16)) + record(145)
        members[f"xl/worksheets/{name}.bin"] = start + rows + (b"" if is_cut_short else record(146))
    members["xl/workbook.bin"] = listed + record(144) + record(157, bytes(26)) + record(132)
    members["xl/_rels/workbook.bin.rels"] = f"<Relationships>{links}</Relationships>"
    members["_rels/.rels"] = (
        '<Relationships><Relationship Id="a" Target="xl/workbook.bin" Type="http://schemas.'
        'openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>'
    )
    return zipped(members)


@pytest.mark.parametrize("write", [ods, xlsb])
def test_a_far_cell_is_refused_in_any_format(write, tmp_path):
    table = [(1, 1), (2, 1), (4, 1)]
    (path := tmp_path / "f").write_bytes(write({"a": [*table, (900_000, 703)]}))
    with pytest.raises(ValueError, match="a cell far from its table"):
        read(path, ["1"])
    path.write_bytes(write({"a": table}))
    found = read(path, ["1"])
    assert found.columns["column 1"].tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(600) + "EncryptedPackage".encode("utf-16-le"), "password"),
        (b"\x09\x04\x06\x00" + bytes(600), "as CSV"),
        (zipped({"table.csv": "x"}), "another kind of archive"),
        ((EXPORTS / "far_cell.xlsx").read_bytes()[:3000], "damaged"),
        (xlsb({"a": [(1, 1), (2, 1)]}, is_cut_short=True), "damaged"),
        (gzip.compress(b"1\n" * (10**7 + 1)), "ten million lines"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_an_unreadable_file_gets_its_cause(content, cause, run, tmp_path):
    (tmp_path / "f").write_bytes(content)
    assert cause in run(tmp_path / "f", "--y 1", status=1)[1]


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["1.", "12345678901234567", "0"])
def test_categories_keep_their_text(prefix, run, tmp_path):
    table = pd.read_csv(EXPORTS / "version_labels.csv", dtype={"group": str})
    table["group"] = prefix + table.group.str[2:]
    table.to_csv(tmp_path / "f", index=False)
    found, means = run(tmp_path / "f", "--formula 'y ~ 0 + C(group)'")[0], table.groupby("group").y
    expected = {f"C(group)[{level}]": mean for level, mean in means.mean().items()}
    assert dict(zip(found["names"], found["estimate"], strict=True)) == pytest.approx(expected)


def test_a_level_called_none_can_be_kept(run):
    path, flags = EXPORTS / "level_named_none.csv", "--formula 'y ~ group'"
    assert run(path, flags, status=1)[1].strip().endswith("pass --keep None.")
    assert "--keep None" in run(path, f"{flags} --missing drop")[1]
    expected = smf.ols("y ~ group", pd.read_csv(path, keep_default_na=False)).fit().params
    assert run(path, f"{flags} --keep None")[0]["estimate"] == pytest.approx(expected.tolist())


def test_unwanted_columns_of_parquet_take_no_room(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(50, 400))
    pd.DataFrame(values).add_prefix("c").to_parquet(path := tmp_path / "f")
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    table = read(path, ["C399", "8"], blocks="c7")
    np.testing.assert_equal(table.columns, {"c399": values[:, 399], "c7": values[:, 7]})
    with pytest.raises(ValueError, match="The columns are 'c0', 'c1'"):
        read(path, ["y"])


def test_parquet_keeps_the_order_of_levels(run, tmp_path):
    dose = pd.Categorical(["low", "mid", "high"] * 4, ["low", "mid", "high"], ordered=True)
    TABLE.assign(dose=dose).to_parquet(tmp_path / "f")
    names = run(tmp_path / "f", "--formula 'y ~ dose'")[0]["names"]
    assert names == ["Intercept", "dose[T.mid]", "dose[T.high]"]


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "width"), [(5, 3), (5, 5)])
def test_ratings_are_not_taken_for_a_summary(levels, width, tmp_path):
    """Most ratings equal the least, the greatest, the median or a rounded spread."""
    names = list("abcdef")[:width]
    for seed in range(20):
        ratings = np.random.default_rng(seed).integers(1, levels + 1, (100, width))
        pd.DataFrame(ratings, columns=names).to_csv(path := tmp_path / str(seed), index=False)
        assert read(path, names).n == 100
