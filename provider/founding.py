"""`provider init`: a new provider's keys, store and settings."""

import json
import os
import re
import socket
from contextlib import closing
from ipaddress import ip_address
from pathlib import Path

from sqlalchemy import insert

from ..meter.watch import default_interface
from ..protocol.announcements import Certificate, Keyring
from ..protocol.contract import Endpoint
from ..protocol.envelope import sign
from ..protocol.errors import TollcastError
from ..protocol.keys import SEED_BYTES, PrivateKey, provider_id
from ..protocol.text import quoted, suggest
from ..runtime.config import parse_listen
from ..runtime.folder import write_file, write_seed
from ..runtime.interfaces import interface_with
from .config import CONFIG_FILE, check_database, url_endpoint, with_database
from .home import ROOT_KEY_FILE, signing_key_path
from .store.opening import STORE_FILE, create_tables, open_store
from .store.schema import STORE_FORMAT, identity

KEY_LIFETIME_SECONDS = 365 * 86400
CHANNEL_PORT = 8741

_SAMPLE = Path(__file__).with_name(CONFIG_FILE)


def found_provider(
    folder: Path,
    listen: str,
    now: int,
    url: str | None = None,
    interface: str | None = None,
    directory: Endpoint | None = None,
    database: str = "",
) -> bytes:
    """Returns the root's public key."""
    if held := provider_files(folder):
        raise TollcastError(
            f"{folder} already holds a provider ({held[0]}), and was left as it is. "
            "Use another --dir for a new one."
        )
    host, port = parse_listen(listen, "--listen")
    if url is None:
        if host in ("0.0.0.0", "::"):
            raise TollcastError(
                f"--listen {listen} does not say where customers reach you. "
                f"Add --url, such as --url http://bills.example.net:{port}."
            )
        url = f"http://{listen.strip()}"
    url_endpoint(url)
    check_database(database)
    if interface is None and _is_foreign(host):
        raise TollcastError(
            f"--listen: no interface here has the address {host}. "
            "If one will have it later, name that with --interface."
        )
    interface = _multicast_interface(interface, [host, url_endpoint(url)[0]])

    root, key = PrivateKey(os.urandom(SEED_BYTES)), PrivateKey(os.urandom(SEED_BYTES))
    provider = provider_id(root.public)
    directory = directory or _default_directory(provider, ipv6=":" in url_endpoint(url)[0])
    keyring = Keyring(1, (Certificate(1, key.public, now + KEY_LIFETIME_SECONDS),))

    folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    with closing(open_store(folder, database, new=True)) as store, store.write() as db:
        create_tables(store, db)
        write_seed(folder / ROOT_KEY_FILE, root.seed)
        write_seed(signing_key_path(folder, 1), key.seed)
        db.execute(
            insert(identity).values(
                provider=provider,
                format=STORE_FORMAT,
                root=root.public,
                generation=1,
                keyring=sign(keyring, root, provider),
                directory_group=directory.address,
                directory_port=directory.port,
            )
        )
    values = {"listen": listen.strip(), "url": url.rstrip("/"), "interface": interface}
    settings = _SAMPLE.read_text(encoding="utf-8")
    for name, value in values.items():
        [example] = re.findall(rf"\n{name} = .*", settings)
        settings = settings.replace(example, f"\n{name} = {json.dumps(value, ensure_ascii=False)}")
    write_file(folder / CONFIG_FILE, with_database(settings, database).encode(), 0o640)
    return root.public


def provider_files(folder: Path) -> list[str]:
    """The files that show that a provider lives in the folder, on either database."""
    names = [ROOT_KEY_FILE, STORE_FILE, *sorted(key.name for key in folder.glob("signing-*.key"))]
    return [name for name in names if (folder / name).exists()]


def _is_foreign(host: str) -> bool:
    try:
        return not ip_address(host).is_unspecified and interface_with(host) is None
    except ValueError:  # a name
        return False


def _multicast_interface(named: str | None, hosts: list[str]) -> str:
    """The one named; else the one that customers reach; else the default route's."""
    names = [name for _, name in socket.if_nameindex()]
    if named is not None:
        if named not in names:
            raise TollcastError(f"There is no interface {quoted(named)}. {suggest(named, names)}")
        return named
    for host in hosts:
        try:
            address = "127.0.0.1" if host == "localhost" else str(ip_address(host))
        except ValueError:
            continue
        if found := interface_with(address):
            return found
    if found := default_interface():
        return found
    raise TollcastError("Cannot tell which interface faces the customers. Add --interface.")


def _default_directory(provider: bytes, ipv6: bool) -> Endpoint:
    """An organisation-local group (RFC 2365, RFC 4291) that no other provider is likely to use."""
    group = f"ff18::7463:{provider[:2].hex()}:1" if ipv6 else f"239.192.{provider[0]}.1"
    return Endpoint(str(ip_address(group)), CHANNEL_PORT)
