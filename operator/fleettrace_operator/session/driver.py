"""One round for a session that has not finished: look, decide, store the status, and act.

The status is stored before any action, so a new operator never finds a pod that the status does not
explain. A fault in one slot does not keep the others from their steps.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from dataclasses import replace

from fleettrace.api import status
from fleettrace.api.base import SpecError
from fleettrace.api.status import Phase
from fleettrace.report import Progress
from fleettrace_common.plan.takeover import with_former_nodes
from fleettrace_common.results import cures
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.session import merged_status, salvage, status_builder, takeover
from fleettrace_operator.session.absent_nodes import AbsentNodes
from fleettrace_operator.session.bundled_store import BundledStore
from fleettrace_operator.session.common_start import CommonStart
from fleettrace_operator.session.hosts import Hosts
from fleettrace_operator.session.merged_files import MergedFiles
from fleettrace_operator.session.next_step import Action, Step, decide
from fleettrace_operator.session.planner import Plan, Planner
from fleettrace_operator.session.slot import SALVAGING, Seen, Slot, restore
from fleettrace_operator.session.status_writer import StatusWriter
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

_RETRY = 5.0
"""The seconds until the next round if no slot asks for one, as when the store fails."""


class Driver:
    def __init__(self, context: Context, hosts: Hosts, store: BundledStore) -> None:
        self._context = context
        self._hosts = hosts
        self._bundled_store = store
        self._absent = AbsentNodes(context)
        self._planner = Planner(context, self._absent, store)
        self._start = CommonStart(context)
        self._files = MergedFiles(self._planner, context.settings.timeouts)
        self._writer = StatusWriter(context)
        self._slots: list[Slot] = []
        self._last_hosts: dict[int | None, HostPod] = {}
        self._has_stored = False
        self._with_secret: dict[int | None, str] = {}
        """The uid of each slot's pod, once that is known to have its Secret."""

    async def advance(self, session: Session, why_queued: str | None) -> float | None:
        """Returns the seconds until it should run again by itself, or None."""
        if not self._has_stored:  # Until then, an earlier operator's last write may still arrive.
            self._slots = restore(session.status)
        self._slots = [replace(it, keeps=session.keep) for it in self._slots]
        pods = await self._present_pods(session)
        self._last_hosts |= pods
        looks = (self._decide(session, it, pods, why_queued) for it in self._slots)
        decided = await asyncio.gather(*looks, return_exceptions=True)
        steps = [
            it if isinstance(it, Step) else Step(slot)
            for it, slot in zip(decided, self._slots, strict=True)
        ]
        slots = [it.slot for it in steps]
        # What was learned outlasts a write that fails. A takeover counts only once it is stored.
        each = zip(self._slots, slots, strict=True)
        self._slots = [new if new.takeovers == old.takeovers else old for old, new in each]
        session = await self._store(session, slots, pods)
        await self._start.tell(session, slots, pods)
        plan = functools.cache(lambda: asyncio.ensure_future(self._planner.plan(session)))
        actions = (self._act(session, it, pods.get(it.slot.number), plan) for it in steps)
        acted = await asyncio.gather(*actions, return_exceptions=True)
        if any(isinstance(it, list) for it in acted):
            self._slots = [
                new
                for it, old in zip(acted, slots, strict=True)
                for new in (it if isinstance(it, list) else [old])
            ]
            session = await self._store(session, self._slots, pods)
        for failure in (it for it in (*decided, *acted) if isinstance(it, BaseException)):
            raise failure
        delays = [it.recheck_after for it in steps if it.recheck_after is not None]
        return min(delays, default=None if session.status.phase.finished else _RETRY)

    async def _present_pods(self, session: Session) -> dict[int | None, HostPod]:
        """Return each slot's host pod by the slot's number, and delete those that were given up."""
        takeovers, present = {it.number: it.takeovers for it in self._slots}, {}
        for pod in self._context.cache.hosts_of(session.id.uid):
            number = pod.job.host_number
            if pod.job.takeovers == takeovers.get(number):
                present[number] = pod
            elif pod.gone:
                self._context.cache.release_host(pod)
            elif pod.job.takeovers < takeovers.get(number, 0):
                await self._hosts.delete(pod, at_once=True)
        return present

    async def _decide(
        self, session: Session, slot: Slot, pods: dict[int | None, HostPod], why_queued: str | None
    ) -> Step:
        host, progress = pods.get(slot.number), None
        if host and host.live and slot.phase is Phase.STARTING:
            job = await self._absent.while_starting(host.job)
            host = await self._hosts.with_job(host, job) if job else host
        if host and not slot.phase.finished and slot.reason != SALVAGING:
            progress = await self._progress(session, slot, host)
        if not progress and slot.is_replaceable and (host.gone if host else slot.pod):
            progress = await salvage.stored_result(await self._planner.folder(session, slot))
        # A slot that is between two hosts misses the trigger that stops the others.
        fired = session.status.triggers or ()
        is_stopped = slot.phase is Phase.STARTING and any(
            it.job.is_stopped_by(fired) for it in pods.values()
        )
        is_stopped |= bool(host and host.is_last and session.keep)
        seen = Seen(host, progress, session.stop or is_stopped, why_queued)
        return decide(slot, seen, status.now())

    async def _progress(self, session: Session, slot: Slot, host: HostPod) -> Progress | None:
        # One host is asked for a snapshot, and it tells the others.
        asked = next((it for it in self._slots if it.phase is Phase.RECORDING), None)
        requests = session.snapshot_requests if slot is asked else 0
        if not (said := host.result or await self._hosts.poll(host, requests)):
            return None
        if said.abridged:
            said = await salvage.unabridged(await self._planner.folder(session, slot), said)
        return self._absent.explain(await self._bundled_store.explain(said, host.job.store), host)

    async def _store(
        self, session: Session, slots: list[Slot], pods: dict[int | None, HostPod]
    ) -> Session:
        """Store the status that these slots make. Returns the session as it is stored."""
        whole = merged_status.merge(Slot.whole(session.status), slots)
        if hosts := merged_status.hosts(slots):
            whole = await self._files.add_to(session, whole, slots, pods)
        new = status_builder.build(session, whole, hosts, status.now())
        # The chart can change between hosts, and what one with Cluster has stored stays listed.
        for pod in pods.values():
            new.scope = "Cluster" if new.scope == "Cluster" else pod.job.scope
        session = await self._writer.write(session, new)
        self._has_stored = True
        # An outdated CRD drops status.recorder, and a takeover must not go unrecorded.
        is_dropped = new.recorder and not session.status.recorder
        self._slots = [replace(it, recorder=None) for it in slots] if is_dropped else slots
        return session

    async def _act(
        self,
        session: Session,
        step: Step,
        host: HostPod | None,
        plan: Callable[[], Awaitable[Plan]],
    ) -> list[Slot] | None:
        """Returns the slots that take this one's place, if the action has changed it."""
        slot = step.slot
        if step.action is Action.CREATE_HOST:
            return await self._create_host(session, slot, plan)
        if step.action is Action.SALVAGE:
            if host and not host.gone:
                await self._hosts.delete(host, at_once=True)
            folder = await self._planner.folder(session, slot)
            return [await salvage.attempt(slot, folder, self._context.settings.timeouts)]
        if host and step.action is Action.STOP_HOST:
            await self._hosts.stop(host)
        elif host and step.action is Action.DELETE_HOST:
            await self._hosts.delete(host)
        elif host and host.live and not host.running and slot.phase is Phase.STARTING:
            await self._create_secret(host)
        return None

    async def _create_host(
        self, session: Session, slot: Slot, plan: Callable[[], Awaitable[Plan]]
    ) -> list[Slot] | None:
        try:
            planned = await plan()
            # The shares go into the status before any has a pod, so they never change.
            if not (slot.number or slot.recorder) and (shares := planned.shares()):
                return [Slot.share(session.status, it) for it in shares]
            job = planned.job_for(slot, merged_status.hosts(self._slots))
            if job.keep and (last := self._last_hosts.get(slot.number)):
                job = with_former_nodes(
                    job, last.job, (status.now() - last.created).total_seconds()
                )
            await self._create_secret(await self._hosts.create(job))
            return None
        except SpecError as error:
            reason, message = error.reason, str(error)
        except ApiError as error:
            if not error.refused:
                raise
            cause = cures.explained("host", str(error))
            reason, message = "HostRefused", f"the host pod cannot be created: {cause}"
        if not slot.open_gap:
            return [slot.failed(reason, message)]
        # The pods that the session selects may be moving, as when their node is drained.
        return [takeover.postponed(slot, message, status.now())]

    async def _create_secret(self, host: HostPod) -> None:
        certificates, number = self._context.certificates, host.job.host_number
        if certificates and self._with_secret.get(number) != host.uid:
            await certificates.create_host_secret(host)
            self._with_secret[number] = host.uid
