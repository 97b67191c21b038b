"""Every route of the HTTP API. The server and its OpenAPI description are both made from this."""

from dataclasses import dataclass, field

from ...protocol.envelope import MAX_DATAGRAM_BYTES
from ...protocol.reports import MAX_DELIVERY_BYTES, MAX_DELIVERY_MESSAGES
from ...protocol.reservations import RESERVATIONS_PATH
from ..archive import MAX_PAGE

LAST_NUMBER = 2**63 - 1
# What may stand in the braces of a path.
PATTERNS = {"product": "[a-z0-9._-]{1,32}", "digest": "[0-9a-f]{64}"}


@dataclass(frozen=True, eq=False)
class Route:
    path: str
    description: str
    max_body_bytes: int = 0  # a route that takes a body is a POST
    numbers: dict[str, int] = field(default_factory=dict)  # in the query, with their defaults
    is_json: bool = False

    @property
    def method(self) -> str:
        return "POST" if self.max_body_bytes else "GET"


ENROL = Route(
    "/v1/enrol",
    "Register a host's key. The body is an enrolment, signed with the invitation's key. "
    "The answer is a receipt, then the host's contracts and grants.",
    MAX_DATAGRAM_BYTES,
)
DELIVER = Route(
    "/v1/reports",
    "Deliver reports, evidence or a hello. The body is a map of `nonce` (16 bytes) and `messages` "
    f"(1 to {MAX_DELIVERY_MESSAGES}, all signed by one host). The answer is one receipt, sent "
    "after the commit. Delivering a report again is harmless.",
    MAX_DELIVERY_BYTES,
)
ACCOUNT = Route(
    "/v1/account",
    "Fetch the caller's own contracts and grants. The body is a hello from the last five minutes.",
    MAX_DATAGRAM_BYTES,
)
INVOICES = Route(
    "/v1/invoices",
    "Fetch the caller's own invoices. The body is an invoice request. The answer is the next few "
    "that are numbered above its `after`, oldest first.",
    MAX_DATAGRAM_BYTES,
)
RESERVATIONS = Route(
    RESERVATIONS_PATH,
    "Price, make or release a reservation. The body is a reservation request. The answer is one "
    "quote, which holds a refusal, or else a price, a grant or both.",
    MAX_DATAGRAM_BYTES,
)
KEYS = Route(
    "/v1/keys",
    "Fetch the provider's keys. The answer is the successions after the root's `generation`, "
    "then the keyring.",
    numbers={"generation": 1},
)
DIRECTORY = Route("/v1/directory", "Fetch the directory. The answer is each product's listing.")
ANNOUNCEMENTS = Route(
    "/v1/products/{product}/announcements",
    "Fetch a product's history. The answer is its announcements from version `last` down to "
    f"`first`, and at most {MAX_PAGE}.",
    numbers={"first": 1, "last": LAST_NUMBER},
)
BUNDLE = Route("/v1/bundles/{digest}", "Fetch a tariff's bundle by its SHA-256.")
HEALTH = Route(
    "/v1/health",
    "Ask whether this collector can read its store and sign. It is for load balancers.",
    is_json=True,
)
DESCRIPTION = Route("/v1/openapi.json", "Fetch this description.", is_json=True)

ROUTES = (
    ENROL,
    DELIVER,
    ACCOUNT,
    INVOICES,
    RESERVATIONS,
    KEYS,
    DIRECTORY,
    ANNOUNCEMENTS,
    BUNDLE,
    HEALTH,
    DESCRIPTION,
)
