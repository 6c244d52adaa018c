"""A session as consumers have it: where its data goes, and whether anyone is attached."""

import asyncio
import contextlib
import os

from fleettrace import clocks, waiting
from fleettrace.configs import ConfigError
from fleettrace.messages import TraceConfig, TracePacket
from fleettrace_host import cloning, flushing
from fleettrace_host.readback import Readback
from fleettrace_host.service import Service
from fleettrace_host.session import End, Session
from fleettrace_host.trace_file import TraceFile

_CLOSING_TIME = 15.0


class Outlet:
    """It outlives its consumer: a detached session goes on, and a file is always finished."""

    def __init__(self, service: Service, session: Session, fd: int | None) -> None:
        self.session = session
        self.readback = Readback(service, session)
        self.file = None
        if session.config.write_into_file and fd is not None:
            self.file = TraceFile(self.readback, os.fdopen(os.dup(fd), "wb", buffering=0))
        self.finished = asyncio.Event()
        """The session has ended, and its file is whole."""
        self.key: str | None = None
        """While it is detached."""

    @property
    def error(self) -> str:
        return self.file.error if self.file else ""


class Outlets:
    """Refusals are ConfigErrors. The caller keeps any descriptor that it passes."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self._outlets: dict[int, Outlet] = {}

    def enable(self, config: TraceConfig, uid: int, fd: int | None) -> Outlet:
        if config.write_into_file and fd is None and not config.output_path:
            raise ConfigError("write_into_file: no file descriptor came with it")
        return self._open(Outlet(self.service, self.service.enable(config, uid), fd))

    def free(self, outlet: Outlet) -> None:
        self._outlets.pop(outlet.session.id, None)
        self.service.free(outlet.session)

    async def close(self) -> None:
        """End every session, and finish its file."""
        outlets = list(self._outlets.values())
        for outlet in outlets:
            outlet.session.stop(End.TERMINATED)
        for outlet in outlets:
            await waiting.any_of(outlet.finished, timeout=_CLOSING_TIME)

    def detach(self, outlet: Outlet, key: str) -> bool:
        if self._detached(outlet.session.uid, key):
            return False
        outlet.key = key
        if outlet.finished.is_set():
            self.free(outlet)
        return True

    def attach(self, uid: int, key: str) -> Outlet | None:
        if outlet := self._detached(uid, key):
            outlet.key = None
        return outlet

    async def clone(
        self, session_id: int, name: str, uid: int, fd: int | None, cause: TracePacket | None
    ) -> Outlet:
        """A finished copy of a session. If that writes into a file, `fd` gets all of the trace."""
        began = clocks.now()
        named = self.service.named(name) if name else None
        source = self._outlets.get(named.id if named else session_id)
        if source is None or not source.session.visible_to(uid):
            raise ConfigError("there is no such session of this user's")
        if source.file and fd is None:
            raise ConfigError("the session writes into a file, so its clone needs one too")
        cloning.prepare(source.session)
        await source.session.flush(flags=flushing.CLONING)
        async with source.file.settled if source.file else contextlib.nullcontext():
            if source.session.id not in self._outlets:
                raise ConfigError("the session was freed meanwhile")
            session = cloning.clone(self.service, source.session, uid, began, cause)
            outlet = Outlet(self.service, session, fd)
            try:
                if outlet.file and source.file:
                    await outlet.file.begin_with(source.file)
            except BaseException as error:
                self.service.free(session)
                if isinstance(error, OSError | ValueError):
                    raise ConfigError(f"cannot copy the session's file: {error}") from error
                raise
        return self._open(outlet)

    def _detached(self, uid: int, key: str) -> Outlet | None:
        found = (it for it in self._outlets.values() if (it.session.uid, it.key) == (uid, key))
        return next(found, None)

    def _open(self, outlet: Outlet) -> Outlet:
        self._outlets[outlet.session.id] = outlet
        waiting.spawn(self._see_out(outlet))
        return outlet

    async def _see_out(self, outlet: Outlet) -> None:
        try:
            await (outlet.file.follow() if outlet.file else outlet.session.ended.wait())
        finally:
            outlet.finished.set()
            if outlet.key is not None:
                self.free(outlet)
