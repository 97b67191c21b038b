"""What the columns and cells of a spreadsheet of contracts mean."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from ...protocol.errors import TollcastError
from ...protocol.money import parse_number
from ...protocol.text import customer_name, quoted, suggest
from ...protocol.units import parse_time, time_zone
from ...tariffs.manifest import Setting
from .contracts import Offer, parse_product, whole_seconds
from .spreadsheet import Row, Sheet, decimal_mark, parse_date, plain_number

MAX_HOSTS = 100

# Each column, and what else people call it, without spaces and punctuation.
_SPELLINGS = {
    "customer": "customers customername name client clientname account",
    "product": "products productname plan",
    "address": "addresses ip ips ipaddress ipaddresses prefix prefixes subnet",
    "billing_day": "billday",
    "timezone": "tz",
    "currency": "",
    "report_every": "reportinterval reportseconds",
    "notice": "noticeperiod",
    "fallback_rate": "fallback",
    "loss_allowance": "",
    "ecn_only": "",
    "hosts": "tokens",
    "start": "startdate starts from",
    "end": "enddate ends until lastday",
}
_FIELDS = {
    spelling: field
    for field, others in _SPELLINGS.items()
    for spelling in (field.replace("_", ""), *others.split())
}
# These are for people. Any other unknown column may be a clause, misspelt, and so is refused.
_REMARKS = frozenset(
    "id no number customerid customernumber reference note notes remark remarks comment comments "
    "description contact email emailaddress phone telephone mobile street city postcode".split()
)
_NAMED = re.compile(r"(term|set|cap|zone)[ .:_-]+(.+)", re.IGNORECASE)
_YES, _NO = {"yes", "y", "true", "1", "x", "on"}, {"no", "n", "false", "0", "off"}
_NOTHING = {"", "-", "–", "—", "n/a"}


@dataclass(frozen=True)
class Habits:
    """What the operator says of a file, where it does not show by itself."""

    encoding: str | None = None
    decimal: str | None = None  # the mark
    dates: str | None = None  # dmy or mdy
    ignore: Collection[str] = ()


class Column(NamedTuple):
    kind: str  # field, term, cap or zone
    name: str


@dataclass(frozen=True)
class Entry:
    """One row."""

    customer: str
    offer: Offer
    hosts: int
    is_backdated: bool  # its start is past, so it starts now


def _key(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.casefold())


def is_header(cells: list[str]) -> bool:
    return {"customer", "product"} <= {_FIELDS.get(_key(cell)) for cell in cells}


class ContractSheet:
    def __init__(self, sheet: Sheet, habits: Habits, settings: Mapping[str, Setting]) -> None:
        """`settings` has the terms and parameters of the provider's tariffs, by name."""
        self._sheet, self._habits, self._settings = sheet, habits, settings
        self.rows = sheet.rows
        self._names = {_key(name): name for name in settings}
        ignored = set(map(_key, habits.ignore)) | (_REMARKS - self._names.keys())
        self._columns: dict[int, Column] = {}
        self._skipped: set[int] = set()
        for index, heading in enumerate(sheet.header.cells):
            if _key(heading) in ignored:
                self._skipped.add(index)
            elif heading:
                column = self._column(heading)
                if column in self._columns.values():
                    raise TollcastError(f"{quoted(heading)} is a second column for {column.name}.")
                self._columns[index] = column
        numeric = [index for index, column in self._columns.items() if self._is_numeric(column)]
        numbers = {row.cells[i] for row in sheet.rows for i in numeric if i < len(row.cells)}
        self._mark = habits.decimal or decimal_mark(numbers, sheet.separator)

    def _column(self, heading: str) -> Column:
        if field := _FIELDS.get(_key(heading)):
            return Column("field", field)
        named = _NAMED.fullmatch(heading)
        kind, name = (named[1].lower(), named[2].strip()) if named else ("term", heading)
        if kind == "zone":
            return Column(kind, name.lower())
        product, dot, name = name.rpartition(".")
        if known := name if name in self._settings else self._names.get(_key(name)):
            return Column("cap" if kind == "cap" else "term", f"{product.lower()}{dot}{known}")
        choices = self._settings if named else [*_SPELLINGS, *self._settings]
        raise TollcastError(
            f"unknown column {quoted(heading)}. {suggest(name.lower(), choices)} "
            "If it is a tariff's term, publish the product first. "
            f"To pass over it, add --ignore {quoted(heading)}."
        )

    def _type_of(self, term: str) -> str:
        return self._settings[term.rpartition(".")[2]].type

    def _is_numeric(self, column: Column) -> bool:
        if column.kind == "term":
            return self._type_of(column.name) in ("number", "integer")
        return column.kind == "cap" or column.name in ("fallback_rate", "loss_allowance")

    def entry(self, row: Row, now: int) -> Entry:
        cells: dict[str, dict[str, Any]] = {"field": {}, "term": {}, "cap": {}, "zone": {}}
        for index, cell in enumerate(row.cells):
            if cell.lower() in _NOTHING or index in self._skipped:
                continue
            if (column := self._columns.get(index)) is None:
                raise TollcastError(
                    f"{quoted(cell)} stands in column {index + 1}, which has no heading. "
                    f"A cell that holds {quoted(self._sheet.separator)} needs quotation marks."
                )
            try:
                cells[column.kind][column.name] = self._value(column, cell)
            except TollcastError as error:
                heading = self._sheet.header.cells[index]
                raise TollcastError(f"column {quoted(heading)}: {error}") from None
        fields = cells["field"]
        for needed in ("customer", "product"):
            if needed not in fields:
                raise TollcastError(f"the {needed} is missing.")
        zone = fields.get("timezone", "UTC")
        start, end = (self._second(fields.pop(name, None), name, zone) for name in ("start", "end"))
        if start is not None and start > now:
            raise TollcastError(
                "its start is in the future. A contract starts when it is imported."
            )
        if end is not None and end <= now:
            raise TollcastError("its end is past. Leave out the contracts that have ended.")
        customer, hosts = fields.pop("customer"), fields.pop("hosts", 1)
        products, addresses = fields.pop("product"), fields.pop("address", ())
        ecn_only = fields.pop("ecn_only", False)
        renamed = {"report_every": "report_seconds", "notice": "notice_seconds"}
        options = {renamed.get(name, name): value for name, value in fields.items()} | {"end": end}
        parts = (cells["zone"], cells["term"], cells["cap"])
        offer = Offer(products, addresses, *parts, ecn_only, options)
        return Entry(customer, offer, hosts, start is not None and start < now - 86400)

    def _value(self, column: Column, cell: str) -> object:
        match column.kind, column.name:
            case ("term", _):
                return self._term(self._type_of(column.name), cell)
            case ("zone", _) | ("field", "address"):
                return [each for each in re.split(r"[\s,;|]+", cell) if each]
            case ("cap", _) | (_, "fallback_rate"):
                return self._number(cell)
            case (_, "loss_allowance"):
                return self._number(cell.rstrip("% ")) / (100 if cell.endswith("%") else 1)
            case (_, "customer"):
                return customer_name(cell)
            case (_, "product"):
                # A comma before a digit goes on with the classes, as in voice:46,40.
                named = re.findall(r"[^\s,;|+:]+(?:\s*:[\d\s]*\d(?:\s*,\s*\d+\b)*)?|:", cell)
                return dict(parse_product(each.lower()) for each in named)
            case (_, "billing_day"):
                return self._whole(re.sub(r"(?<=\d)(st|nd|rd|th|\.)$", "", cell), 31)
            case (_, "hosts"):
                return self._whole(cell, MAX_HOSTS)
            case (_, "report_every" | "notice"):
                return whole_seconds(plain_number(cell, self._mark), "a duration")
            case (_, "ecn_only"):
                if cell.lower() not in _YES | _NO:
                    raise TollcastError(f"{quoted(cell)} is neither yes nor no.")
                return cell.lower() in _YES
            case (_, "timezone"):
                return time_zone(cell.upper() if cell.lower() == "utc" else cell).key
            case (_, "currency"):
                return cell.upper()
            case _:
                return parse_date(cell, self._habits.dates)

    def _number(self, cell: str) -> Decimal:
        return parse_number(plain_number(cell, self._mark), "the value")

    def _whole(self, cell: str, most: int) -> int:
        number = self._number(cell)
        if number != int(number) or not 1 <= number <= most:
            raise TollcastError(f"{quoted(cell)} is not a whole number from 1 to {most}.")
        return int(number)

    def _term(self, kind: str, cell: str) -> str:
        if kind != "list":
            return cell if kind == "text" else plain_number(cell, self._mark)
        items = re.split(r",?\s+|\s*[;|]\s*", cell.strip("[] "))
        if len(items) == 1 and (self._mark == "." or "." in cell or cell.count(",") > 1):
            items = items[0].split(",")
        elif len(items) == 1 and "," in cell and self._mark is None:
            raise TollcastError(
                f"{quoted(cell)} could be one number or two. Part a list's numbers with spaces, "
                "or add --decimal comma."
            )
        return ",".join(plain_number(item, self._mark) for item in items)

    @staticmethod
    def _second(moment: tuple[date, str] | None, name: str, zone: str) -> int | None:
        """An end without a time of day is the last day, which the contract includes."""
        if moment is None:
            return None
        day, clock = moment
        if re.fullmatch(r"(0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)?", clock, re.IGNORECASE):
            if day.year > 6000:  # as in 9999-12-31, which is how some systems say "never"
                return None
            day += timedelta(days=name == "end")
            return int(datetime.combine(day, time(), time_zone(zone)).timestamp())
        return parse_time(f"{day} {clock if clock[2] == ':' else f'0{clock}'}", 0, time_zone(zone))
