"""Reading a side's TOML settings into a typed structure, with errors that name file and key."""

import re
import typing
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ..protocol.errors import TollcastError
from ..protocol.text import decode_text, parse_toml, quoted, suggest

CONFIG_FORMAT = 1
MAX_CONFIG_BYTES = 1024 * 1024


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A table of settings. Its `__post_init__` may raise `TollcastError` about a bad value."""


S = TypeVar("S", bound=Section)


def read_config(path: Path, shape: type[S]) -> S:
    """A file that does not exist reads as an empty one."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except FileNotFoundError:
        data = b""
    if len(data) > MAX_CONFIG_BYTES:
        raise TollcastError(f"{path} is larger than the limit of 1 MiB.")
    table = parse_toml(decode_text(data, str(path)), str(path))
    if (version := str(table.pop("format", CONFIG_FORMAT))) != str(CONFIG_FORMAT):
        raise TollcastError(
            f"{path}: format {quoted(version)} needs a newer Tollcast; "
            f"this one reads {CONFIG_FORMAT}."
        )
    try:
        return msgspec.convert(_spelt_out(table), shape, strict=False)
    except msgspec.ValidationError as error:
        raise TollcastError(f"{path}: {_explain(str(error), shape)}") from None
    except TollcastError as error:
        raise TollcastError(f"{path}: {error}") from None


def _spelt_out(value: Any) -> Any:
    """Fractions become text, which converts exactly to a decimal and well enough to a float."""
    if isinstance(value, dict):
        return {key: _spelt_out(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spelt_out(item) for item in value]
    return str(value) if isinstance(value, Decimal) else value


def _explain(message: str, shape: type) -> str:
    problem, _, where = message.partition(" - at `$")
    key = where.rstrip("`").lstrip(".")
    prefix = f"{key}." if key else ""
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        known = _keys_under(shape, re.findall(r"[a-z_]+", key))
        return f"unknown key {quoted(prefix + unknown[1])}. {suggest(unknown[1], known)}"
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        return f"the key {prefix}{missing[1]} is missing."
    problem = problem.replace("Invalid decimal string", "expected a plain number, like 0.5")
    problem = problem.replace("`", "").replace("Expected", "expected")
    return f"{key}: {problem}." if key else f"{problem}."


def _keys_under(shape: Any, path: list[str]) -> set[str]:
    if not (isinstance(shape, type) and issubclass(shape, msgspec.Struct)):
        return {key for each in typing.get_args(shape) for key in _keys_under(each, path)}
    fields = {field.encode_name: field.type for field in msgspec.structs.fields(shape)}
    return _keys_under(fields.get(path[0]), path[1:]) if path else set(fields)


def is_host(name: str) -> bool:
    """The resolver raises `UnicodeError`, and no `OSError`, for an empty or overlong label."""
    return all(0 < len(label) < 64 for label in name.removesuffix(".").split("."))


def parse_listen(text: str, what: str) -> tuple[str, int]:
    """`HOST:PORT`, with an IPv6 host in brackets."""
    match = re.fullmatch(r"\[([\w:.%]+)\]:(\d{1,5})|([\w.-]+):(\d{1,5})", text.strip(), re.ASCII)
    if not match or not is_host(match[1] or match[3]) or not 0 < int(match[2] or match[4]) < 65536:
        raise TollcastError(
            f"{what}: {quoted(text)} is not HOST:PORT, like 192.0.2.1:8740 or [2001:db8::1]:8740."
        )
    return match[1] or match[3], int(match[2] or match[4])
