"""The tables. Signed messages are kept as they travel, beside the columns that find them."""

from sqlalchemy import (
    BigInteger,
    Column,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

STORE_FORMAT = 1  # the number of the newest revision in migrations/versions

metadata = MetaData()

# SQLite numbers rows by itself only for a key that is spelt INTEGER.
RowId = BigInteger().with_variant(Integer, "sqlite")
# Both databases then sort names alike, whatever the server's locale.
_Text = Text().with_variant(Text(collation="C"), "postgresql")


def whole(name: str, *, key: bool = False, null: bool = False) -> Column[int]:
    return Column(name, BigInteger, primary_key=key, nullable=null, autoincrement=False)


def text(name: str, *, key: bool = False, null: bool = False, of: str = "") -> Column[str]:
    return Column(name, _Text, *([ForeignKey(of)] if of else []), primary_key=key, nullable=null)


def blob(name: str, *, key: bool = False, null: bool = False) -> Column[bytes]:
    return Column(name, LargeBinary, primary_key=key, nullable=null)


# Its one row is the provider itself.
identity = Table(
    "identity",
    metadata,
    blob("provider", key=True),
    whole("format"),
    blob("root"),
    whole("generation"),
    blob("keyring"),
    text("directory_group"),
    whole("directory_port"),
)

successions = Table("successions", metadata, whole("generation", key=True), blob("data"))

bundles = Table("bundles", metadata, blob("digest", key=True), blob("data"))

products = Table(
    "products",
    metadata,
    text("name", key=True),
    text("channel_group"),
    whole("channel_port"),
    whole("version"),
    blob("listing"),
    # The version that was in force at a recent second. Nothing older can come into force again.
    whole("settled_version"),
    whole("settled_at"),
)

announcements = Table(
    "announcements",
    metadata,
    text("product", key=True, of="products.name"),
    whole("version", key=True),
    whole("effective"),
    blob("data"),
    text("reason"),  # for the operator; never sent
    Index("announcements_by_time", "product", "effective"),
)

customers = Table(
    "customers",
    metadata,
    text("name", key=True),
    # What receipts tell this customer, by the part of the provider that wants it said.
    blob("notices", null=True),
    whole("invoice"),  # the number of the newest, or 0
)

contracts = Table(
    "contracts",
    metadata,
    text("customer", key=True, of="customers.name"),
    whole("version", key=True),
    blob("data"),
)

invitations = Table(
    "invitations",
    metadata,
    blob("key_id", key=True),
    blob("public"),
    text("customer", of="customers.name"),
    whole("expires"),
    text("host", null=True),  # that used it
)

hosts = Table(
    "hosts",
    metadata,
    text("id", key=True),
    text("customer", of="customers.name"),
    blob("public"),
    whole("enrolled"),
    whole("revoked", null=True),
    # The end of its chain of reports.
    whole("number"),
    blob("digest"),
    whole("until"),
    whole("stored"),  # how many reports are held; fewer than `number` means that some are missing
    text("meter", null=True),
    blob("versions", null=True),  # the newest of each product that its last report knew
    # Its newest row in `sightings`.
    text("last_address", null=True),
    whole("last_address_since", null=True),
    # A copy of what its receipts need from other tables. Null has it worked out again.
    blob("briefing", null=True),
    Index("hosts_by_customer", "customer"),
    sqlite_with_rowid=False,
)

grants = Table(
    "grants",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("number", key=True),
    text("product", of="products.name"),
    whole("end", null=True),
    blob("data"),
)

# Where a host's reports came from, and when. An audit uses this when a contract has no address.
sightings = Table(
    "sightings",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("first", key=True),
    whole("last"),
    text("address"),
    sqlite_with_rowid=False,
)

BILLED, SUPERSEDED, SET_ASIDE = "billed", "superseded", "set-aside"

reports = Table(
    "reports",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("number", key=True),
    whole("original"),  # its own number, or that of the report which it corrects
    whole("start"),
    whole("end"),
    whole("received"),
    text("status"),
    blob("data"),
    Index("reports_by_time", "host", "end"),
)

# Reports that came under a number which another already had.
rival_reports = Table(
    "rival_reports",
    metadata,
    blob("digest", key=True),
    text("host", of="hosts.id"),
    whole("number"),
    whole("received"),
    blob("data"),
)

# Runs of reports whose evidence a host says it has lost, by being restored from a backup.
restores = Table(
    "restores",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("last", key=True),
    whole("first"),
)

# The sum of a host's billed reports in each period.
totals = Table(
    "totals",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("period_start", key=True),
    *map(whole, ("packets_in", "packets_out", "bytes_in", "bytes_out", "ce_in", "unrated_seconds")),
    text("charge"),
    sqlite_with_rowid=False,
)

# A row without `data` is a request that the host has not answered.
evidence = Table(
    "evidence",
    metadata,
    text("host", key=True, of="hosts.id"),
    whole("report", key=True),  # the number of the original
    whole("requested"),
    whole("asked", null=True),  # when a receipt first carried the request
    whole("received", null=True),
    blob("data", null=True),
)

flags = Table(
    "flags",
    metadata,
    Column("id", RowId, primary_key=True),
    whole("time"),
    text("customer", of="customers.name"),
    text("host", null=True),
    text("kind"),
    text("detail"),
    Index("flags_by_customer", "customer", "time"),
)
