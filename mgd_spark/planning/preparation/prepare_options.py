"""What `prepare` is told of a log: which of its columns mean what, and how to scale it."""

from dataclasses import dataclass, replace
from datetime import date

from mgd_spark.base.errors import InputError
from mgd_spark.planning.preparation.holidays import Calendar
from mgd_spark.tables import input_schemas
from mgd_spark.tables.input_schemas import SUPPLY, canonical, label
from mgd_spark.tables.scored_views import SCORED_VIEWS
from mgd_spark.tables.targeting.log_columns import LogColumns

# A row that is a whole view has lists in these roles, with an entry for each candidate.
BY_CANDIDATE = ("contract_id", "interest", "ctr", "cvr", "clicks", "position")


@dataclass(frozen=True)
class PrepareOptions:
    audience: tuple[str, ...] = ()
    page: tuple[str, ...] = ()
    query: str | None = None
    position: str | None = None
    slots: int | str | None = None  # The number of slots of every page view, or the column that has it.
    user: str | None = None
    auction_price: str | None = None
    count: str | None = None
    click: str | None = None
    item: str | None = None
    time: str | None = None
    date_order: str | None = None
    horizon_days: float | None = None
    scale: float = 1.0
    prior_strength: float = 500.0
    period: str | None = None  # With "hour" or "day", the forecast has periods.
    hour: str | None = None
    start: date | str | None = None
    time_zone: str = "UTC"
    exclusive_by: str | None = None
    view: str | None = None  # With this, a row is one candidate of one view.
    score: str | None = None
    sample_views: int | None = None
    min_score: float = 0.0
    separators: tuple[tuple[str, str], ...] = ()  # Each is a column of text that holds lists, and its separator.
    calendar: Calendar = Calendar()  # noqa: RUF009

    @property
    def slots_column(self) -> str | None:
        return self.slots if isinstance(self.slots, str) else None

    @property
    def page_fields(self) -> dict[str, str]:
        """Map the columns that tell pages apart to names that are safe in a query."""
        named = (*self.page, *self.audience, self.query, self.slots_column)
        names = {canonical(name): name for name in named if name}
        if self.position:
            names.pop(canonical(self.position), None)
        return {name: f"a{k}" for k, name in enumerate(names.values())}

    @property
    def fields(self) -> dict[str, str]:
        """Map every column that a contract can target to a name that is safe in a query."""
        return self.page_fields | ({self.position: "position"} if self.position else {})

    def field(self, column: str) -> str:
        return next(field for name, field in self.fields.items() if canonical(name) == canonical(column))

    @property
    def log_columns(self) -> LogColumns:
        return LogColumns(tuple(self.page_fields), self.position, self.slots_column, self.user, self.time_zone)

    @property
    def columns(self) -> dict[str, input_schemas.Column]:
        """Return the log's columns by the names that they get in queries."""
        roles = {
            "position": label(self.position or "", blank=False),
            "views": input_schemas.Column(self.count or "", required=True, adds=True),
            "clicks": input_schemas.Column(self.click or "", required=True, label=True, may_be_flag=True),
            "contract_id": label(self.item or ""),
            "price": replace(SUPPLY["auction_price"], name=self.auction_price or "", required=True, blank=True),
            "user": label(self.user or ""),
            "day": input_schemas.moment(self.time or "", True)
            if self.period or self.user
            else label(self.time or "", blank=False),
            "view": label(self.view or "", blank=False),
            "interest": replace(SCORED_VIEWS["interest"], name=self.score or "", default=None),
            "hour_of_day": input_schemas.Column(self.hour or "", required=True, high=23, whole=True),
        }
        columns = {field: replace(label(name), may_be_list=True) for name, field in self.page_fields.items()}
        columns |= {role: column for role, column in roles.items() if column.name}
        if name := self.slots_column:
            # A column that is named for both roles is refused below.
            field = "slots" if self.field(name) == "position" else self.field(name)
            columns[field] = replace(SUPPLY["slots"], name=name, required=True)
        names = [canonical(column.name) for column in columns.values()]
        if twice := [column.name for column in columns.values() if names.count(canonical(column.name)) > 1]:
            raise InputError(f"the log's column {twice[0]!r} is named for two roles")
        if self.view:
            columns |= {name: SCORED_VIEWS[name] for name in ("ctr", "cvr") if name not in names}
        if not columns:
            raise InputError("name at least one of the log's columns, with --audience, --page or --position")
        return columns | {role: replace(columns[role], may_be_list=True) for role in BY_CANDIDATE if role in columns}
