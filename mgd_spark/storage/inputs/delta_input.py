"""Open an input table that is in Delta or in Spark's catalog, at a fixed version."""

from dataclasses import replace
from urllib.parse import unquote

from mgd_spark.base.errors import MissingTableError
from mgd_spark.base.locations import Location
from mgd_spark.spark.session import Session
from mgd_spark.storage.inputs.file_reading import no_rows
from mgd_spark.storage.inputs.opened_table import OpenedTable, opened_frame, with_filters
from mgd_spark.storage.inputs.source import Located
from mgd_spark.storage.inputs.spark_files import delta_table, folder_of
from mgd_spark.storage.lake.table_access import open_table, read_version
from mgd_spark.tables.input_schemas import Table
from mgd_spark.tables.row_filters import may_hold
from mgd_spark.tables.to_arrow import select


def open_in_catalog(session: Session, table: Table, place: Location, source: Located) -> OpenedTable:
    spark = session.spark
    name = place.sql
    if not spark.catalog.tableExists(name):
        raise MissingTableError(table.name, place)
    delta = any(
        row[0] == "Provider" and row[1].lower() == "delta" for row in spark.sql(f"DESCRIBE EXTENDED {name}").collect()
    )
    return open_delta(session, table, place, source) if delta else opened_frame(table, source, spark.table(name))


def is_delta(session: Session, place: Location) -> bool:
    if place.local:
        return (place.local / "_delta_log").is_dir()
    if session.in_process:
        return open_table(place).version() >= 0
    return delta_table(session.spark, place) is not None


def open_delta(session: Session, table: Table, place: Location, source: Located) -> OpenedTable:
    """Open a Delta table at the source's version, or else at its newest."""
    if session.in_process:
        found, rows = read_version(place, source.version, table)
        rows = no_rows(table) if rows is None else select(table, rows)
        table.check_rows(len(rows))
        return OpenedTable(replace(source, version=found), rows, len(rows), schema=table)
    version = _latest_version(session, place) if source.version is None else source.version
    reader = session.spark.read.format("delta").option("versionAsOf", version)
    rows = reader.table(place.table) if place.table else reader.load(place.uri)
    opened = opened_frame(table, replace(source, version=version), rows)
    if place.table or table.name not in ("supply", "edges"):
        return opened
    return _with_delta_files(session, table, place, opened)


def _latest_version(session: Session, place: Location) -> int:
    return int(session.spark.sql(f"DESCRIBE HISTORY {place.sql} LIMIT 1").collect()[0]["version"])


def _with_delta_files(session: Session, table: Table, place: Location, opened: OpenedTable) -> OpenedTable:
    """Add a table's data files, unless its log adds to their rows, as deletion vectors do.

    Spark describes only the latest version, and an earlier one may have had features that were dropped since.
    """
    from mgd_spark.spark.dataframes import filtered

    detail = session.spark.sql(f"DESCRIBE DETAIL {place.sql}").collect()[0]
    if detail["minReaderVersion"] > 1 or _latest_version(session, place) != opened.source.version:
        return opened
    partitions = detail["partitionColumns"]
    in_folders = table.positions(partitions)
    if not all(table[name].header for name in in_folders):  # The files lack a column that is read.
        return opened
    rows = filtered(with_filters(table, opened.rows.columns), opened.rows)
    names = ["/".join(unquote(uri).split("/")[-1 - len(partitions) :]) for uri in rows.inputFiles()]
    present = {file.place: file for file in folder_of(session, place).files() or []}
    files = [present[place / name] for name in names if place / name in present]
    is_known = all(list(file.partition) == partitions and may_hold(table, file.partition) for file in files)
    if len(files) < len(names) or not is_known or not files:
        return opened
    # The filters on partitions are now settled for the files, but the DataFrame still needs them.
    rows = filtered(with_filters(table, in_folders), opened.rows)
    rest = with_filters(table, {column.name for column in table.filters} - in_folders.keys())
    return opened._replace(rows=rows, parquet_files=files, schema=rest)
