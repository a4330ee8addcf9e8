"""Read a log once, and add it up by request and hour. `prepare` takes its traffic from those sums.

Work on each row is kept to the least. Times are rounded, rules are screened with built-in expressions, and ids are
made only after the grouping.
"""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timezone
from itertools import compress
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mgd_spark.base.errors import EXAMPLES, InputError
from mgd_spark.base.log import log as logger
from mgd_spark.core.layout.cap_windows import HOUR_SECONDS
from mgd_spark.planning.preparation.prepare_options import BY_CANDIDATE, PrepareOptions
from mgd_spark.spark.dataframes import checked, is_list_of_values, numbered, refusal, refuse_rows, screened
from mgd_spark.tables import input_schemas
from mgd_spark.tables.date_parsing import TIME_OF_DAY
from mgd_spark.tables.input_schemas import SUPPLY, canonical, quoted
from mgd_spark.tables.targeting.lists import SEPARATOR, kept_values
from mgd_spark.tables.targeting.log_columns import ESCAPED
from mgd_spark.tables.targeting.users import PLACEHOLDER
from mgd_spark.tables.timestamp_parsing import Clock

QUARTER_HOUR_SECONDS = 900  # Every zone is a whole number of quarter hours from UTC.
MINUTES = r"(?<=[\sT])([01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?=(?:\s*[AaPp][Mm])?{zone}\s*$)"
WHOLE_HOUR_ZONE = r"(?:\s*(?:Z|UTC|[+-]\d\d(?::?00)?))?"
MOST_POSITIONS = 10_000
# A hash of the time as it was given keeps rows of different seconds apart, when looking for rows that were sent twice.
EXACT_TIME = input_schemas.Column("hash of the exact time", low=-input_schemas.LARGEST)


class TrafficLog(NamedTuple):
    rows: DataFrame  # It has a column for each role, and `suspect`.
    given: DataFrame | None = None  # The user's table, unless the rows are events.
    lists: tuple[str, ...] = ()  # The attributes that hold lists.


def _rounded(time: Column, kind: T.DataType, clock: Clock) -> Column:
    """Round a time down within its local hour, keeping its type. What is not recognised stays as it is."""
    seasons = (datetime(year, month, 1, tzinfo=timezone.utc) for year in range(2000, 2040) for month in (1, 7))
    past_the_hour = {moment.astimezone(clock.zone).minute * 60 for moment in seasons}
    step, shift = (HOUR_SECONDS, min(past_the_hour)) if len(past_the_hour) == 1 else (QUARTER_HOUR_SECONDS, 0)

    def floored(count: Column, per_second: int) -> Column:
        return count - F.pmod(count + shift * per_second, F.lit(step * per_second))

    if isinstance(kind, T.TimestampType):
        return F.timestamp_micros(floored(F.unix_micros(time), 10**6))
    if isinstance(kind, T.TimestampNTZType):
        return F.make_timestamp_ntz(F.year(time), F.month(time), F.day(time), F.hour(time), F.lit(0), F.lit(0))
    if isinstance(kind, T.IntegerType | T.LongType):  # Seconds since 1970, or thousandths of them, and so on.
        count = rounded = time.cast("long")
        for unit in (1, 10**3, 10**6, 10**9):
            in_unit = count.between((10**9 + HOUR_SECONDS) * unit, 2 * 10**9 * unit - 1)
            rounded = F.when(in_unit, floored(count, unit)).otherwise(rounded)
        return rounded
    if isinstance(kind, T.StringType):
        return F.regexp_replace(time, MINUTES.format(zone=WHOLE_HOUR_ZONE * (past_the_hour == {0})), "$1:00")
    return time


def log_table(spec: PrepareOptions) -> input_schemas.Table:
    return input_schemas.Table("log", tuple(spec.columns.values()))


def _as_list(cell: Column, kind: T.DataType, separator: str | None) -> Column | None:
    """Return a column as lists of text, if it holds lists."""
    if is_list_of_values(kind):
        return cell.cast("array<string>")
    if separator is None:
        return None
    marks = "".join(f"\\x{{{ord(mark):x}}}" for mark in separator)
    return F.split(F.trim(cell.cast("string")), rf"\s*{marks}\s*")


def _reduced(values: Column, kept: Collection[str]) -> Column:
    """Keep the values of each list that are in `kept`, and join them into one text, as targeting/lists.py does."""
    own = F.filter(values, lambda value: value.isin(sorted(kept))) if kept else F.array().cast("array<string>")
    return F.array_join(F.array_sort(F.array_distinct(own)), SEPARATOR)


def _with_lists(given: DataFrame, spec: PrepareOptions, rules: pa.Table) -> tuple[DataFrame, tuple[str, ...]]:
    """Return the log with each list reduced to the values that the rules name, and the attributes that had lists."""
    separators = {canonical(name): mark for name, mark in spec.separators}
    of_lists = {canonical(column.name) for column in spec.columns.values() if column.may_be_list}
    if unknown := sorted(separators.keys() - of_lists):
        roles = "the audience, the page or the candidates"
        raise InputError(f"--separator names {quoted(unknown)}, which is no column of {roles}")
    places = log_table(spec).match(given.columns)
    rows = numbered(given)
    lists = []
    for name in spec.page_fields:
        column = f"_{places[name]}"
        values = _as_list(F.col(column), rows.schema[column].dataType, separators.get(canonical(name)))
        if values is not None:
            rows = rows.withColumn(column, _reduced(values, kept_values(rules, [name])[name]))
            lists.append(name)
    return rows.toDF(*given.columns), tuple(lists)


def _row_for_each_candidate(given: DataFrame, spec: PrepareOptions) -> DataFrame:
    """Take the lists of candidates, of their scores and so on side by side. A view with none keeps one row."""
    separators = {canonical(name): mark for name, mark in spec.separators}
    places = log_table(spec).match(given.columns)
    rows = numbered(given)
    lists: dict[str, Column] = {}
    for name in (column.name for role, column in spec.columns.items() if role in BY_CANDIDATE):
        if (k := places.get(name)) is not None:
            values = _as_list(F.col(f"_{k}"), rows.schema[k].dataType, separators.get(canonical(name)))
            lists |= {} if values is None else {name: F.coalesce(values, F.array().cast("array<string>"))}
    if not lists:
        return given
    if single := [name for name in (spec.item, spec.click) if name and name not in lists]:
        raise InputError(f"table log, column {single[0]}: it must hold lists too, as {quoted(lists)} does")
    sizes = F.array(*map(F.size, lists.values()))
    unequal = refusal(f"table log, columns {', '.join(lists)}: a row's lists differ in length: ", sizes.cast("string"))
    zipped = F.arrays_zip(*(values.alias(f"_{places[name]}") for name, values in lists.items()))
    rows = rows.withColumn(
        "one", F.explode_outer(F.when(F.array_min(sizes) < F.array_max(sizes), unequal).otherwise(zipped))
    )
    cells = {f"_{places[name]}": F.col("one")[f"_{places[name]}"] for name in lists}
    for name, none in {spec.click or "": "0", spec.position or "": "1"}.items():
        if name in lists:
            cells[f"_{places[name]}"] = F.when(F.isnull("one"), none).otherwise(cells[f"_{places[name]}"])
    return rows.withColumns(cells).drop("one").toDF(*given.columns)


def open_log(given: DataFrame, spec: PrepareOptions, clock: Clock | None, rules: pa.Table) -> TrafficLog:
    """Give a user's log the columns of its roles, and mark the rows that may break an input rule.

    With a clock, times are rounded to its hours.
    """
    table = log_table(spec)
    given, lists = _with_lists(given, spec, rules)
    given = _row_for_each_candidate(given, spec)
    rows = numbered(given)
    places = table.match(given.columns)
    columns = {name: F.col(f"_{k}") for name, k in places.items()} | {EXACT_TIME.name: F.lit(0)}
    if clock and spec.time and spec.columns["day"].time:
        time = columns[spec.time]
        kind = given.schema[places[spec.time]].dataType
        columns |= {spec.time: _rounded(time, kind, clock), EXACT_TIME.name: F.xxhash64(time)}
    headers = given.columns  # These may name units.
    rows = rows.select(*columns.values()).toDF(*(headers[k] for k in places.values()), EXACT_TIME.name)
    rows = screened(replace(table, columns=(*table.columns, EXACT_TIME)), rows)
    rows = rows.toDF(*spec.columns, "exact_time", "suspect")
    if spec.time and not spec.columns["day"].time:
        rows = rows.withColumn("day", F.regexp_replace("day", TIME_OF_DAY, ""))
    is_whole = spec.position and isinstance(given.schema[places[spec.position]].dataType, T.IntegralType)
    return TrafficLog(_with_roles(rows, spec, has_names=bool(spec.position and not is_whole)), given, lists)


def events_as_log(rows: DataFrame, spec: PrepareOptions, clock: Clock, rules: pa.Table) -> TrafficLog:
    fields = {name: field for name, field in spec.page_fields.items() if name != spec.slots_column}
    joined = (F.max(F.col(field).contains(SEPARATOR)) for field in fields.values())
    lists = tuple(compress(fields, rows.agg(*joined).collect()[0])) if fields else ()
    for name, kept in kept_values(rules, lists).items():
        rows = rows.withColumn(fields[name], _reduced(F.split(fields[name], SEPARATOR), kept))
    time = F.col("day")
    columns = {"exact_time": time, "day": _rounded(time, T.TimestampType(), clock), "suspect": F.lit(False)}
    return TrafficLog(_with_roles(rows.withColumns(columns), spec, has_names=bool(spec.position)), None, lists)


def _is_bad_position() -> Column:
    """Mark the positions that are numbers, but not whole or out of range. Any other text is a name."""
    number = F.expr("try_cast(position as double)")
    return F.coalesce(~number.between(0, SUPPLY["position"].high) | (number != F.rint(number)), F.lit(False))


def _real_user() -> Column:
    """Return the user's id, or null for a placeholder."""
    return F.when(~F.col("user").rlike(PLACEHOLDER), F.col("user"))


def _with_roles(rows: DataFrame, spec: PrepareOptions, has_names: bool) -> DataFrame:
    """Add a default column for each role that the options do not name.

    No expression here can fail on a bad row, so that the input rules get to report it.
    """
    absent = {
        "position": F.lit(1),
        "views": F.lit(1.0),
        "clicks": F.lit(0.0),
        **dict.fromkeys(("contract_id", "user", "day"), F.lit(None).cast("string")),
    }
    rows = rows.withColumns({role: value for role, value in absent.items() if role not in rows.columns})
    if spec.user:
        rows = rows.withColumn("user", _real_user())
    if spec.position:
        is_bad = _is_bad_position()
        position = F.when(~is_bad, F.expr("try_cast(try_cast(position as double) as int)"))
        if has_names:
            position = F.coalesce(position.cast("string"), "position")
        rows = rows.withColumns({"suspect": F.col("suspect") | is_bad, "position": position})
    slots = F.lit(spec.slots or 1)
    if spec.slots_column:
        field = spec.field(spec.slots_column)
        rows = rows.withColumn(field, F.expr(f"try_cast({field} as int)"))
        slots = F.col(field)
    rows = rows.withColumns({"slots": slots, "impressions": F.col("views") * slots})
    if "shown" not in rows.columns:  # These are the ads that the row's clicks were on: its item, or all its slots.
        rows = rows.withColumn("shown", F.col("views" if spec.item else "impressions"))
    return rows


def request_keys(spec: PrepareOptions) -> list[str]:
    return [*spec.page_fields.values(), "position", "slots"]


def request_hash(spec: PrepareOptions) -> Column:
    """Return a hash of each row's request, since grouping by one number is far faster than by several texts."""
    keys = request_keys(spec)
    return F.xxhash64(*keys, *map(F.isnull, keys)).alias("request_hash")


def with_ids(rows: DataFrame, spec: PrepareOptions) -> DataFrame:
    """Add page_id, which joins the page's columns, and request_id if the rows have a position."""
    fields = list(spec.page_fields.values())
    rows = rows.withColumns({field: F.coalesce(F.col(field).cast("string"), F.lit("")) for field in fields})
    escaped = (F.regexp_replace(field, ESCAPED, r"\\$0") for field in fields)
    rows = rows.withColumn("page_id", F.concat_ws("|", F.lit("page"), *escaped))
    if "position" not in rows.columns:
        return rows
    rows = rows.withColumn("position", F.col("position").cast("string"))
    return rows.withColumn("request_id", F.concat_ws("#", "page_id", F.regexp_replace("position", ESCAPED, r"\\$0")))


def position_numbers(requests: DataFrame) -> Column:
    """Return each request's position as a number. Names come after the numbers, the one that is seen most first."""
    number = F.expr("try_cast(position as int)")
    positions = requests.groupBy("position", number).agg(F.sum("supply")).limit(MOST_POSITIONS + 1).collect()
    names = sorted((-views, name) for name, own, views in positions if own is None)
    if names and len(positions) > MOST_POSITIONS:
        raise InputError(f"table log: its positions have more than the limit of {MOST_POSITIONS:,} names")
    if 0 < len(names) < len(positions):
        examples = quoted(name for _, name in names[:EXAMPLES])
        logger.warning("table log: some positions are no numbers, such as %s. Each is one more slot", examples)
    last = max((own for _, own, _ in positions if own is not None), default=0)
    places = (F.lit(item) for k, (_, name) in enumerate(names, last + 1) for item in (name, k))
    return F.coalesce(number, F.try_element_at(F.create_map(*places), F.col("position"))) if names else number


def amounts(spec: PrepareOptions) -> list[str]:
    return ["views", "shown", "clicks"] if spec.click else ["views"]


def hourly_sums(log: TrafficLog, spec: PrepareOptions) -> DataFrame:
    """Add the log up by request and rounded time.

    The column `rows` is the XOR of the rows' hashes, so it is 0 where every row was sent twice.
    """
    rows = log.rows
    has_user = F.col("user") != ""
    return rows.groupBy(*request_keys(spec), "day", *(["hour_of_day"] if spec.hour else [])).agg(
        *(F.sum(name).alias(name) for name in amounts(spec)),
        *([F.sum(F.when(has_user, F.col("views")).otherwise(0.0)).alias("views_with_user")] if spec.user else []),
        F.bit_xor(F.xxhash64(*rows.columns)).alias("rows"),
        F.max("suspect").alias("suspect"),
    )


def refuse_bad_rows(log: TrafficLog, spec: PrepareOptions) -> None:
    """Raise an error that names the bad rows of a log. This takes far longer than the screening that noticed them."""
    if log.given is not None:
        given = checked(log_table(spec), log.given).toDF(*spec.columns)
        if spec.position:
            allowed = f"not {SUPPLY['position'].allowed}, or a name"
            refuse_rows("log", spec.position, allowed, given.where(_is_bad_position()).select("position"))
