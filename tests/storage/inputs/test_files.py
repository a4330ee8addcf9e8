"""Files as people save them give the clean file's result, on the driver and through Spark."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mgd_spark import InputError
from mgd_spark.spark.dataframes import collect, to_spark, typed
from mgd_spark.spark.session import Session
from mgd_spark.storage.inputs import opening as sources
from mgd_spark.storage.inputs.csv_parsing import CsvHints
from mgd_spark.storage.inputs.file_reading import from_bytes
from mgd_spark.storage.inputs.opening import Inputs
from mgd_spark.storage.inputs.source import Located
from mgd_spark.tables.book import CONTRACTS
from mgd_spark.tables.input_schemas import EDGES, SUPPLY, Table, identifier, label
from mgd_spark.tables.validate import checked

IDS = ["007", 'say "hi", a/b\\c', "北京烤鸭店"]
CLEAN = {
    SUPPLY: pd.DataFrame({"request_id": IDS, "supply": [1234567.5, 1500, 20], "max_fill": [0.25, 1, 0.125]}),
    CONTRACTS: pd.DataFrame({"contract_id": IDS, "demand": [1200, 500, 12000], "priority": [1.5, 2, 3]}),
    EDGES: pd.DataFrame({"request_id": IDS, "contract_id": IDS[::-1], "interest": [0.125, 1e-7, -2.5]}),
}


def grouped(rows, marks, **options):
    text = rows.map(
        lambda v: v if isinstance(v, str) else f"{v:,}".removesuffix(".0").translate(str.maketrans(",.", marks))
    )
    return text.to_csv(index=False, **options).encode()


VARIANTS = {
    "clean": lambda r: r.to_csv(index=False).encode(),
    "bom and crlf": lambda r: r.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "cr": lambda r: r.to_csv(index=False, lineterminator="\r").encode(),
    "utf-16 with tabs": lambda r: r.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda r: r.to_csv(index=False).encode("utf-16-be"),
    "gbk": lambda r: r.to_csv(index=False).encode("gbk"),
    "gzip": lambda r: gzip.compress(r.to_csv(index=False).encode()),
    "decimal commas": lambda r: r.to_csv(index=False, sep=";", decimal=",").encode(),
    "english thousands": lambda r: grouped(r, ",."),
    "german thousands": lambda r: grouped(r, ".,", sep=";"),
    "french thousands": lambda r: grouped(r, "\u202f,", sep=";"),
    "headers": lambda r: r.rename(columns=lambda c: f" {c.replace('_', ' ').title()} ").to_csv(index=False).encode(),
    "title and empty rows": lambda r: (
        b"Plan, May\n\n" + r.to_csv(index=False, lineterminator="\r").replace("\r", "\n,,\n\n").encode()
    ),
    "json lines": lambda r: r.to_json(orient="records", lines=True, double_precision=15).encode(),
    "notes": lambda r: r.assign(notes="two\nlines").to_csv(index=False).encode(),
}


def read(content, table=CONTRACTS, **hints):
    return checked(table, from_bytes(table, content, CsvHints(**hints))).to_pydict()


def through_spark(monkeypatch, path, table, head=200):
    monkeypatch.setattr(sources, "SMALL_BYTES", head)
    inputs = Inputs(Session())
    assert hasattr(inputs.open(table, Located(str(path))).rows, "sparkSession")
    return checked(table, inputs.whole(table, Located(str(path)), 10_000)).to_pydict()


@pytest.mark.parametrize("table", CLEAN, ids=lambda table: table.name)
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_of_a_file_gives_the_same_rows(tmp_path, table, variant):
    (tmp_path / "file").write_bytes(VARIANTS[variant](CLEAN[table]))
    rows = Inputs(Session()).whole(table, Located(str(tmp_path / "file")), 99)
    assert checked(table, rows).to_pydict() == CLEAN[table].to_dict("list")


@pytest.mark.parametrize("variant", VARIANTS)
def test_spark_reads_each_variant_as_the_driver_does(spark, monkeypatch, tmp_path, variant):
    rows, path = pd.concat([CLEAN[SUPPLY]] * 30), tmp_path / ("a [1].csv" + ".gz" * (variant == "gzip"))
    path.write_bytes(VARIANTS[variant](rows))
    assert through_spark(monkeypatch, path, SUPPLY, 700) == rows.to_dict("list")


@pytest.mark.parametrize(
    ("last", "message"), [(b"x;1.234", "--decimal"), (b"x;1;2", "more cells"), (b"caf\xe9;1", "--encoding")]
)
def test_trouble_past_the_head_of_a_large_file(spark, monkeypatch, tmp_path, last, message):
    (tmp_path / "a.csv").write_bytes(b"request_id;supply\n" + b"r;1\n" * 100 + last)
    with pytest.raises(InputError, match=message):
        through_spark(monkeypatch, tmp_path / "a.csv", SUPPLY)


def test_a_folder_of_files_with_different_headers(tmp_path):
    (tmp_path / "1.csv").write_text("request_id,contract_id\n1,2\n")
    (tmp_path / "2.csv").write_text("contract_id,request_id\n1,2\n")
    assert Inputs(Session()).open(EDGES, Located(str(tmp_path))).rows["request_id"].to_pylist() == ["1", "2"]
    (tmp_path / "3.csv").write_text("request_id,interest\n1,2\n")
    with pytest.raises(InputError, match="contract_id: missing"):
        Inputs(Session()).open(EDGES, Located(str(tmp_path)))


@pytest.mark.parametrize("copies", [1, 20_000], ids=["on the driver", "by Spark"])
def test_parquet_as_pandas_writes_it(spark, tmp_path, copies):
    table = Table("log", (identifier("kind"), identifier("id"), label("at.time")))
    rows = pd.DataFrame(
        {"kind": pd.Categorical(["a"]), "id": np.uint64([2**63]), "at.time": pd.to_datetime(["2026-05-01 23:30"])}
    )
    rows.take([0] * (copies + 1)).to_parquet(tmp_path / "log.parquet", index=False)
    opened = to_spark(spark, Inputs(Session()).open(table, Located(str(tmp_path / "log.parquet"))).rows)
    assert tuple(typed(table, opened).first()) == ("a", str(2**63), "2026-05-01 23:30:00")


def test_a_column_that_only_some_parquet_files_have(spark, tmp_path):
    CLEAN[SUPPLY][:1].drop(columns="max_fill").to_parquet(tmp_path / "1.parquet", index=False)
    CLEAN[SUPPLY][1:].to_parquet(tmp_path / "2.parquet", index=False)
    assert set(Inputs(Session()).whole(SUPPLY, Located(str(tmp_path)), 9)["max_fill"].to_pylist()) == {None, 1, 0.125}


@pytest.mark.parametrize(
    ("content", "demand"),
    [
        (b"contract_id,demand\na,1.250\nb,2", 1.25),
        (b"contract_id;demand;priority\na;1.250;0.5\nb;2;1", 1.25),
        (b"contract_id;demand;priority\na;1,250;0,5\nb;2;1", 1.25),
        (b"contract_id;demand\na;12.000\nb;2", 12000),
    ],
)
def test_a_trailing_zero_means_thousands_only_where_nothing_shows_otherwise(content, demand):
    assert read(content)["demand"] == [demand, 2]


def test_an_ambiguous_mark_needs_the_flag():
    content = b"contract_id;demand\na;1.234\n"
    with pytest.raises(InputError, match=r"demand.*'1.234'.*--decimal"):
        read(content)
    assert [read(content, decimal=mark)["demand"] for mark in ".,"] == [[1.234], [1234]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Café Müller", "cp1252"),
        ("すし店", "cp932"),
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("火锅", "gbk"),
        ("서울 강남 치킨 맛집", "cp949"),
        ("서울 강남", "cp949"),
    ],
)
def test_a_guessed_encoding_is_announced(caplog, name, encoding):
    assert read(f"contract_id,demand\n{name},1".encode(encoding))["contract_id"] == [name]
    assert "--encoding" in caplog.text


def test_one_json_list_is_read_with_its_long_ids_exact():
    content = b'[\n{"contract_id": 9007199254740993, "demand": 1},\n{"contract_id": "b", "demand": 2}]'
    assert read(content) == {"contract_id": ["9007199254740993", "b"], "demand": [1, 2]}


def test_a_total_row_is_left_out_only_if_it_adds_up(caplog):
    assert read(b"contract_id,demand\na,1\nb,2\nTotal,4")["contract_id"] == ["a", "b", "Total"]
    assert read(b"contract_id,demand\na,1\nb,2\nTotal,3")["contract_id"] == ["a", "b"]
    assert ["count as data" in caplog.messages[0], "left out 1 total" in caplog.messages[1]] == [True, True]


def test_the_flag_overrules_a_guess_and_leaves_unicode_alone():
    text = "contract_id,demand\nМосква,1\nСочи,1"
    for encoding in ("koi8-r", "utf-8", "utf-16"):
        assert read(text.encode(encoding), encoding="koi8-r")["contract_id"] == ["Москва", "Сочи"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"contract_id,demand\na,1,500\n", "more cells"),
        (b'contract_id,demand,note\na,1,"x\nb,2,y\n', "not closed"),
        (b"contract_id,demand\n", "empty"),
        (b'{"contract_id": "a", "demand": 1}\n{"contract_id": "b"', "line 2 .* JSON"),
        (b"contract_id,demand\na,%\n", "'%'"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
    ],
)
def test_a_broken_file_is_refused_with_its_fault(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def workbook(*rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me"])
    sheet = book.create_sheet("May")
    for row in (["Contracts for May"], [], ["Contract ID", "Demand"], *rows):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(file)
    return file.getvalue()


def test_a_workbook_keeps_its_ids_and_refuses_uncomputed_formulas():
    content = workbook([7, 1.234], [], ["北京", "1.500,5"], [12, 3])
    assert read(content) == {"contract_id": ["007", "北京", "12"], "demand": [1.234, 1500.5, 3]}
    with pytest.raises(InputError, match="formula in B4"):
        read(workbook(["a", "=1+1"]))
    with pytest.raises(InputError, match="15 digits"):
        read(workbook([1.2345678901234567e18, 1]))


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *((header, "0.35") for header in ("CTR (%)", "ctr_pct", "% CTR", "CTR in %", "CTR [percent]", "CTR%")),
        *(("CTR (%)", "0.35%"), ("CTR (‰)", "3.5"), ("ctr_bps", "35"), ("CTR (%)", "3.5e-1")),
    ],
)
def test_a_rate_is_read_in_the_unit_of_its_header(header, cell):
    assert read(f"request_id,contract_id,{header}\nr,a,{cell}".encode(), EDGES)["ctr"] == pytest.approx([0.0035])


def test_units_hold_in_every_kind_of_table(spark, monkeypatch, tmp_path, caplog):
    rows = pd.DataFrame({"request_id": [*"abcdefghij"] * 9, "Supply (000s)": 1.1, "Max fill (%)": 50})
    rows.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    rows.to_excel(tmp_path / "a.xlsx", index=False)
    found = [
        *(read((tmp_path / name).read_bytes(), SUPPLY) for name in ("a.csv", "a.xlsx")),
        through_spark(monkeypatch, tmp_path / "a.csv", SUPPLY),
        *(checked(SUPPLY, one).to_pydict() for one in (rows, rows.astype(str))),
        *(checked(SUPPLY, collect(SUPPLY, spark.createDataFrame(one))).to_pydict() for one in (rows, rows.astype(str))),
    ]
    assert [(set(one["supply"]), set(one["max_fill"])) for one in found] == [({1100}, {0.5})] * 7
    assert "1 under 'Supply (000s)' is read as 1000" in caplog.text


def test_a_cell_that_a_workbook_shows_as_a_percentage_is_not_scaled_again(tmp_path):
    book = openpyxl.Workbook()
    for row in (["request_id", "contract_id", "CTR (%)"], ["r", "a", 0.0035], ["r", "b", 0.35]):
        book.active.append(row)
    book.active["C2"].number_format = "0.00%"
    book.save(tmp_path / "a.xlsx")
    assert read((tmp_path / "a.xlsx").read_bytes(), EDGES)["ctr"] == pytest.approx([0.0035] * 2)


def test_an_exact_header_wins_and_a_unit_that_does_not_fit_is_named(caplog):
    assert read(b"contract_id,demand_k,Demand (%)\na,1,25")["demand"] == [25]
    assert "'Demand (%)' is read as it stands" in caplog.text
