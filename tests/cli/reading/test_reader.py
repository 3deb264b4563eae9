from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sps_jax.cli.reading import layout
from sps_jax.cli.reading import sources as limits

from tables import read as read_file

X, Y = [0.5, -1.25, 3.0], [1234.5, 20.0, -7.0]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, columns=("x", "y"), **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(path, columns, **options)

    return read


@pytest.mark.slow
@settings(max_examples=600)
@given(
    delimiter=st.sampled_from([",", ";", "\t", "   ", "|", ", "]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Results for x and y"], ["# made 2024, v1.5", ""], ['5" pipe']]),
    header=st.sampled_from([None, ["x", "größe"], [" X ", "GRÖSSE "], ['"x"', '"größe"']]),
)
def test_any_way_of_saving_gives_the_same_numbers(
    read, delimiter, mark, encoding, ending, title, header
):
    quote = '"' if mark in delimiter else ""
    rows = [
        [quote + str(v).replace(".", mark) + quote for v in row] for row in zip(X, Y, strict=True)
    ]
    lines = [*title, *(delimiter.join(row) for row in [header, *rows] if row)]
    table = read(ending.join(lines).encode(encoding), ["x", "größe"] if header else ["1", "2"])
    np.testing.assert_array_equal(list(table.columns.values()), [X, Y])


@pytest.mark.parametrize(
    "content",
    [
        'x,y\n.5,"1,234.5"\n−1.25,+2e1\n3.,-7',
        "x;y\n0,5;1.234,5\n-1,25;20\n3;-7",
        "x;y;\n0,5;1\u00a0234,5;\n;;\n-1,25;20;\n3;-7;\n\x1a",
        "sep=;\nx;y\n0.5;1'234.5\n-1.25;2.0D+01\n3;-7",
        "# x y\n5e-1 1234.5\n# a pause\n-1.25 20\n3 -7",
        'Title,,\n,,\nnote,x,y\n"two\nlines",0.5,1234.5\n#N/A,-1.25,20\n,3,-7',
        ",x,y\n0,0.5,1234.5\n1,-1.25,20\n2,3,-7",
        "#,x,y\n0,0.5,1234.5\n1,-1.25,20\n2,3,-7",
    ],
)
def test_spellings(read, content):
    np.testing.assert_array_equal(list(read(content).columns.values()), [X, Y])


@pytest.mark.parametrize(
    ("content", "columns", "message", "options", "last"),
    [
        ("x;y\n1;1,234\n2;5", "y", "Line 2.*'y'.*--decimal", {"decimal": ","}, [1.234, 5]),
        ('x,y\n1,"1,234"\n2,5', "y", "--decimal", {"decimal": "."}, [1234, 5]),
        ("x\ty\n1\t1.090\n2\t920", "y", "--decimal", {"decimal": ","}, [1090, 920]),
        ("1,5\n2,5", "1", "--delimiter", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,5", "1", "--delimiter", {"delimiter": ","}, [1, 2]),
        ("mass, dry\n1,5\n2,5", "1", "--delimiter", {"decimal": ","}, [1.5, 2.5]),
        ("1,5 a\n2,5 b", "1", "--delimiter", {"decimal": ","}, [1.5, 2.5]),
        ("x,y\n1,2\n#3,4", "y", "Line 3.*--comment", {"comment": "#"}, [2]),
        ("x,y\n1,2\n3,\n4,5", "y", "Line 3.*--missing drop", {"missing": "drop"}, [2, np.nan, 5]),
        ("1,2\nx,y\n3,4", "y", "Line 1.*--skip 1", {"skip": 1}, [4]),
        ("1,2\nx,y\n3,4", "y", "Line 1", {"header_line": 2}, [4]),
        ("ő\n1".encode("cp1250"), "ő", "no column", {"encoding": "cp1250"}, [1]),
    ],
)
def test_what_is_ambiguous_is_refused_until_a_flag_settles_it(
    read, content, columns, message, options, last
):
    with pytest.raises(ValueError, match=message):
        read(content, [columns])
    np.testing.assert_array_equal(*read(content, [columns], **options).columns.values(), last)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("T\n\nx,y\n1,2\n3,4o", "xy", "Line 5, column 'y': '4o' is not a number"),
        ("x,y\n1o,2o\n1,2", "xy", "Line 2, column 'x'"),
        ("x,y\n1,2\nx,y\n3,4", "xy", "Line 3"),
        ("# ;x;y\n;1;2\n;x;y\n;3;4", "xy", "Line 3"),
        ("1,oops\n3,4", "12", "Line 1, column 2: 'oops'"),
        ("Run 7\n1 2\n3 4", "2", "Line 1, column 1: 'Run'"),
        ("1 234\n2 345", "1", "ambiguous"),
        ("NA\n3\n4", "1", "Line 1.*missing"),
        ("x,y\n1,1_0", "xy", "not a number"),
        ("x,y\n1,1e999", "xy", "infinite"),
        ("x;y\n1.5;2,5", "xy", "decimal mark"),
        ("x,y\n1,2\n1,5,2,5", "xy", "Line 3 has 4"),
        ("x y z\n1 2 3\n4 5", "xy", "Line 3 has 2"),
        ('y,z\n1,"a\n2,b\n3,c', "y", "quote"),
        ("id,y\na,1\nb,2\nc,3\nTotal,6", "y", "Line 5.*summary"),
        ("x,y,y\n1,2,3", "xy", "@2 or @3"),
        ("x,y\n1,2", "xx", "twice"),
        ("a,b\n1,2", "y", "'a', 'b'"),
        ("1,2\n3,4", "y", "no header"),
        ("x,y\n", "xy", "no rows"),
        ("\n \n", "y", "empty"),
        (b"PK\x03\x04...", "y", "damaged"),
    ],
)
def test_faults_are_located(read, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read(content, list(columns))


def test_labels_and_notes(read):
    table = read("site,y\na,TRUE\n# gap\n b ,false\n", ["y"], blocks="SITE")
    assert (table.blocks, table.columns["y"].tolist()) == (["a", "b"], [1, 0])
    assert table.notes == "sps-jax: note: Skipped 1 comment line(s) among the data, from line 3.\n"


def test_an_error_names_the_encoding_that_a_stray_byte_led_to(read):
    with pytest.raises(ValueError, match=r"1252.*--encoding.*\n.*no column"):
        read("größe,note\n1,é".encode() + b"\xff", ["größe"])


def test_the_search_for_a_header_grows_no_faster_than_the_top_of_the_file(read, monkeypatch):
    def cells_looked_at(rows):
        monkeypatch.setattr(layout, "is_number", counted := mock.Mock(wraps=layout.is_number))
        read("".join(f"2020-01-01 00:{i % 60:02},site {i},{i % 7}.5\n" for i in range(rows)), ["3"])
        return counted.call_count

    assert cells_looked_at(300) < 4 * cells_looked_at(100)
    assert cells_looked_at(1001) == cells_looked_at(2000)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("body mass\n1,5\n2,5", "body mass"),
        ('y\n"1,5"\n"2,5"', "y"),
        ("Results for y, run A\nx y\n0,5 1,5\n1,5 2,5", "y"),
        ("Results for y, run A\ny\n1,5\n2,5", "y"),
        ("id,x,y\ny,7,1.5\n1,8,2.5", "y"),  # A label is not a second header.
        ("month,y\nJan 2020,1.5\nFeb 2020,2.5", "y"),
        ("# x y\n1\t1.5\n2\t2.5", "y"),
        ("# x,y\n# y in mm\n1,1.5\n2,2.5", "y"),
        ("x;mass, dry\n0,5;1,5\n1,5;2,5", "mass, dry"),
        ("    x      y\n  100    1.5\n    2    2.5", "y"),
    ],
)
def test_the_header_tells_a_delimiter_from_a_mark(read, content, name):
    assert read(content, [name]).columns[name].tolist() == [1.5, 2.5]


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with open(tmp_path / "huge", "wb") as stream:
        stream.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="1 GiB"):
        read_file(tmp_path / "huge", ["y"])
