"""All that the console asks of the daemon and the disk. It blocks, so a worker thread calls it."""

import os
from pathlib import Path

from msgspec import to_builtins

from ...protocol.errors import TollcastError
from ...runtime.client import CONTROL_SOCKET, NotRunning, ask
from ...tariffs.bundle import Bundle, catalogue_bundle, catalogue_names, find_bundle
from .queries import Change, Data, Query

_PATIENCE_SECONDS = 60  # a change waits for a trial of the tariff, and for the store


class Client:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def status(self) -> Data:
        status = ask(self._folder, "status")
        return status | {"may_change": os.access(self._folder / CONTROL_SOCKET, os.W_OK)}

    def page(self, listing: str, query: Query) -> Data:
        return ask(self._folder, listing, query=to_builtins(query))

    def details(self, subject: str, key: object) -> Data:
        return ask(self._folder, subject, key=key)

    def catalogue(self) -> list[Bundle]:
        return [catalogue_bundle(name) for name in catalogue_names()]

    def read_tariff(self, name_or_folder: str) -> Bundle:
        """Here and not in the daemon, whose user cannot see the operator's files."""
        return find_bundle(name_or_folder)

    def preview(self, change: Change) -> Data:
        return self._control("preview", draft=to_builtins(change))

    def sign(self, change: Change, preview: Data) -> Data:
        return self._commit("sign", draft=to_builtins(change), previewed=preview["new"]["bundle"])

    def withdraw(self, product: str, version: int) -> Data:
        return self._commit("withdraw", product=product, version=version)

    def _commit(self, method: str, **params: object) -> Data:
        try:
            return self._control(method, **params)
        except NotRunning as error:  # it may have stopped between signing and answering
            raise TollcastError(f"{error} Check the history before you try again.") from None

    def _control(self, method: str, **params: object) -> Data:
        return ask(self._folder, method, change=True, wait=_PATIENCE_SECONDS, **params)
