"""Read JSON Lines, on the driver or on Spark. One JSON list of objects cannot be split, so the driver reads it."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from mgd_spark.base.errors import InputError
from mgd_spark.base.locations import Location
from mgd_spark.storage.inputs.encoding import decoded
from mgd_spark.storage.inputs.file_listing import File
from mgd_spark.storage.inputs.spark_files import folder_columns, paths
from mgd_spark.tables.input_schemas import Table
from mgd_spark.tables.to_arrow import select

# The first group marks a list. Byte-order marks and the zeros of UTF-16 are passed over.
START = re.compile(rb'[\s\0\xef\xbb\xbf\xff\xfe]*(\[[\s\0]*)?\{[\s\0]*"')
DAMAGED = "damaged line"  # Spark adds a column of this name if it cannot parse a line.


def is_json(head: bytes) -> bool:
    return bool(START.match(head))


def is_json_lines(head: bytes) -> bool:
    return bool((found := START.match(head)) and not found[1])


def _parsed(table: Table, line: str, number: int) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        where = f"line {number + error.lineno - 1}"
        raise InputError(f"table {table.name}: {where} is not a whole row of JSON Lines ({error.msg})") from None


def read_json(table: Table, content: bytes, encoding: str | None) -> pa.Table:
    """Return the known columns. Python's parser leaves times as text, and long integers exact."""
    import pandas as pd

    text = decoded(table, content, True, encoding).text
    lines = text.split("\n") if is_json_lines(content) else []
    rows = [_parsed(table, line, number) for number, line in enumerate(lines, 1) if line.strip()]
    rows = rows if lines else _parsed(table, text, 1)
    if other := [row for row in rows if not isinstance(row, dict)]:
        raise InputError(f"table {table.name}: each row of JSON must be an object, and not {other[0]!r:.80}")
    return select(table, pd.DataFrame(rows, dtype=object))


def read_json_on_spark(spark: Any, table: Table, root: Location | None, files: Sequence[File]) -> Any:
    """Return the known columns as a DataFrame."""
    from mgd_spark.spark import dataframes

    groups = defaultdict(list)
    for file in files:
        groups[tuple(file.partition)].append(file)
    parts = []
    for own in groups.values():
        rows = spark.read.json(paths(root, own, files), recursiveFileLookup=True, columnNameOfCorruptRecord=DAMAGED)
        if DAMAGED in rows.columns:
            raise InputError(f"table {table.name}: some lines are not whole rows of JSON Lines in UTF-8")
        known = list(table.positions(rows.columns))
        parts.append(dataframes.select(table, rows.select("*", *folder_columns(table, own[0].partition, known))))
    return dataframes.union(parts)
