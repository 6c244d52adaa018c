"""The data sources otel.profiles and linux.perf, which write the sampler's samples."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import ClassVar

from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace_common.sources import configs, otel
from fleettrace_common.timing import clocks
from fleettrace_common.traces.messages import DataSourceConfig
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_profiler.packets import Encoder
from fleettrace_profiler.sampler import Sample, Sampler, SamplerError
from fleettrace_profiler.scope import Scope

_MOST_WAITING = 100_000
_LAST_SAMPLES = 0.6
"""The share of the session's stop timeout for which a stop waits for its last samples."""
_RECHECK = 0.05


class ProfilesSource(DataSource):
    name = otel.PROFILES
    keeps_to_namespace = True  # The host names the pods whose samples are kept.
    sampler: ClassVar[Sampler]

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        self._parsed = DataSourceConfig.FromString(config)
        self._scope = Scope(self._parsed)
        self._since, self._until = clocks.now(), 1 << 62
        self._waiting: deque[Sample] = deque()
        self._added = asyncio.Event()
        self._sending = asyncio.Lock()
        self._encoder: Encoder | None = None

    async def start(self) -> None:
        if refusal := otel.profiler_refusal(self._parsed):
            raise SourceError(refusal)
        wanted = otel.frequency(self._parsed)
        try:
            await self.sampler.start(wanted)
        except SamplerError as error:
            raise SourceError(str(error)) from None
        self.sampler.add_listener(self)
        self._encoder = Encoder(self.sampler.frequency)
        for shortfall in otel.unsupported_by_profiler(self._parsed):
            self.report_incomplete(shortfall)
        if self.sampler.frequency != wanted:
            self.note(
                f"it takes {self.sampler.frequency} samples a second and not {wanted}, "
                "because another session on this node began to profile first"
            )

    async def record(self) -> None:
        while await self._added.wait():
            self._added.clear()
            await self.flush()

    async def flush(self) -> None:
        async with self._sending:
            while self._waiting and self._encoder:
                packet, is_written = self._encoder.encode(self._waiting[0]), False
                try:
                    is_written = await self.writer.send(packet)
                finally:
                    if not is_written:
                        self._encoder.forget()  # Later packets must not refer to this one.
                self._waiting.popleft()

    async def finish(self) -> None:
        self._until = clocks.now()
        try:
            if self._encoder:
                await self._wait_for_last_samples()
                await self.flush()
        finally:
            self.sampler.listeners.discard(self)

    def clear_incremental_state(self) -> None:
        if self._encoder:
            self._encoder.forget()

    def take(self, samples: Sequence[Sample]) -> None:
        in_time = (it for it in samples if self._since <= it.time < self._until)
        kept = list(filter(None, map(self._scope.kept, in_time)))
        if len(self._waiting) + len(kept) > _MOST_WAITING:
            self.lose(0, len(kept))
        elif kept:
            self._waiting.extend(kept)
            self._added.set()

    async def _wait_for_last_samples(self) -> None:
        timeout_ms = self._parsed.stop_timeout_ms or configs.DEFAULT_TIMEOUT_MS
        deadline = self._until + _LAST_SAMPLES * timeout_ms * 1e6
        while (missing := self._until - max(self.sampler.reached, self._since)) > 0:
            if clocks.now() > deadline:
                self.report_incomplete(
                    f"the profiler was behind, so the last {missing / 1e9:.1f}s have no samples; "
                    "lower the frequency, or raise the chart's profiler.resources.requests.cpu"
                )
                return
            await asyncio.sleep(_RECHECK)

    def lose(self, in_kernel: int, in_queue: int) -> None:
        if in_kernel:
            self.writer.lose(Commit.Loss.KERNEL_FULL, in_kernel, 0)
        if in_queue:
            self.writer.lose(Commit.Loss.PRODUCER_FULL, in_queue, 0)


class PerfSource(ProfilesSource):
    name = otel.PERF
