"""One conversation with the provider: deliver reports, take the receipt, fetch what it reveals."""

import asyncio
import os

from ..protocol.account import Account
from ..protocol.envelope import Signed, encode
from ..protocol.errors import Reason, Rejected
from ..protocol.reports import Delivery, Hello, Receipt
from ..protocol.text import counted
from .core import Agent
from .transport import Transport


class Uplink:
    def __init__(self, agent: Agent, transport: Transport) -> None:
        self._agent, self._subscriber = agent, agent.subscriber
        self.transport = transport
        # Until a receipt shows where the provider's copy of the chain ends, no report is sent:
        # either side may have been restored from a backup.
        self._in_step = False
        self.wants_directory = False
        self._turn = asyncio.Lock()

    async def converse(self) -> None:
        """Raises `Unreachable`, `Refused` or `Rejected`, and may then simply be tried again."""
        async with self._turn:
            await self._converse()

    async def _converse(self) -> None:
        agent, in_step, self._in_step = self._agent, self._in_step, False
        receipt = await self._deliver(agent.outbox.next_delivery() if in_step else [])
        # Reports go first: a fault in catching up must not keep them back.
        while reports := agent.outbox.next_delivery():
            receipt = await self._deliver(reports)
            if agent.outbox.next_delivery() == reports:
                raise Rejected(Reason.STALE_RECEIPT, "it does not cover the reports that were sent")
        self._in_step = True
        await self._catch_up(receipt)
        is_final = agent.is_settled and not agent.outbox.owes_corrections
        if is_final and (evidence := agent.outbox.evidence_for(receipt.evidence)):
            await self._deliver(evidence)
            reports = counted(len(evidence), "report")
            agent.journal.tell("audit", f"Sent the provider the evidence for {reports}")

    async def _deliver(self, messages: list[bytes]) -> Receipt:
        agent, nonce = self._agent, os.urandom(16)
        body = encode(Delivery(nonce, messages or [self.hello()]))
        sent_ns = agent.clock.host.boot_ns()
        answer = await self.transport.request("/v1/reports", body)
        received_ns = agent.clock.host.boot_ns()
        signed = await self._open_receipt(answer[0] if answer else b"")
        if (signed.body.host, signed.body.nonce) != (self._subscriber.membership.host, nonce):
            raise Rejected(Reason.STALE_RECEIPT, "it answers another request")
        agent.take_receipt(signed, sent_ns, received_ns)
        return signed.body

    def hello(self) -> bytes:
        return self._agent.outbox.sign(Hello(self._agent.clock.now()))

    async def _open_receipt(self, data: bytes) -> Signed[Receipt]:
        trust, clock = self._subscriber.trust, self._agent.clock
        envelope = trust.envelope(data)
        try:
            signed = trust.open_past(envelope, Receipt)
        except Rejected as error:
            if error.reason != Reason.UNKNOWN_KEY:
                raise
            signed = None
        if signed is None or trust.keyring is None or signed.body.keyring > trust.keyring.serial:
            await self._fetch(f"/v1/keys?generation={trust.generation}")
            signed = trust.open_past(envelope, Receipt)
        # A wall clock that is months out must not make a good key look expired.
        now = clock.now() if clock.setting.confirmed else signed.body.time
        trust.check_current(signed.signer, now)
        return signed

    async def _catch_up(self, receipt: Receipt) -> None:
        subscriber, receiver, now = (
            self._subscriber,
            self._subscriber.receiver,
            self._agent.clock.now,
        )
        if receipt.account != subscriber.account.digest:
            papers = await self.transport.request("/v1/account", self.hello())
            try:
                subscriber.take_account(
                    Account.open(papers, subscriber.trust, receipt.account, now())
                )
            except Rejected as error:
                self._agent.refuse(error, "the provider")
            subscriber.take_receipt(receipt)
        products = list(receiver.histories)
        if self.wants_directory or any(receiver.directory_fault(p, now()) for p in products):
            await self._fetch("/v1/directory")
            self.wants_directory = False
        for product in products:
            if fault := receiver.directory_fault(product, now()):
                detail = f"the directory's entry for {product} is not being kept up"
                self._agent.refuse(Rejected(fault, detail), "the provider")
            history, asked = receiver.histories[product], None
            while (span := history.missing()) and span != asked:
                asked = span
                await self._fetch(
                    f"/v1/products/{product}/announcements?first={span[0]}&last={span[1]}"
                )
        for digest in receiver.missing_bundles():
            for data in await self.transport.request(f"/v1/bundles/{digest.hex()}"):
                subscriber.take_bundle(data)

    async def _fetch(self, path: str) -> None:
        for data in await self.transport.request(path):
            try:
                self._subscriber.hear(data, self._agent.clock.now())
            except Rejected as error:
                if error.reason != Reason.ROLLBACK:  # a page of history holds what is known too
                    self._agent.refuse(error, "the provider")
