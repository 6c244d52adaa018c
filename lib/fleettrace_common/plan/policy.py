"""What the installation offers to sessions: its stores, webhooks, optional parts and timeouts.

No refusal here names a store or a webhook that the session's namespace may not use.
"""

from collections.abc import Mapping
from typing import Literal, TypeVar

from pydantic import Field

from fleettrace.api import scalars
from fleettrace.api.base import Model, SpecError, suggestion
from fleettrace.api.spec import Spec
from fleettrace_common.plan.limits import NOT_ALLOWED, Limits
from fleettrace_common.sources import otel
from fleettrace_common.traces.messages import TraceConfig

_Named = TypeVar("_Named")


class Bundled(Model):
    """What sets the bundled store apart, which is the S3 server that the chart itself runs."""

    name: str
    """The name of its StatefulSet, its volume claim and its Secret."""
    expiry: scalars.Duration
    """How long it keeps a trace. With 0s, it keeps them all."""

    @property
    def pod(self) -> str:
        return f"{self.name}-0"


class Store(Model):
    url: str
    endpoint: str | None = None
    region: str | None = None
    account: str | None = None
    """For an az:// URL, the Azure storage account."""
    ca_bundle: str | None = None
    secret_name: str | None = None
    secret_directory: str | None = None
    """The directory where pods mount the Secret `secret_name`."""
    bundled: Bundled | None = None
    credentials: dict[str, str] = Field(default_factory=dict, exclude=True, repr=False)
    """Settings that replace those in `secret_directory`. They never become part of a job."""

    @property
    def location(self) -> tuple[str | None, str | None, str]:
        """Two stores that differ only in other things have the same files."""
        return self.endpoint, self.account, f"{self.url.rstrip('/')}/"

    def has_no_bucket_yet(self, error: Exception) -> bool:
        """The bundled store has no bucket until its first trace."""
        return bool(self.bundled) and "NoSuchBucket" in str(error)


class Webhook(Model):
    url: str | None = Field(None, repr=False)
    format: Literal["json", "teams"] = "json"
    ca_bundle: str | None = None
    secret_name: str | None = None
    secret_directory: str | None = None
    """The directory where the operator mounts the Secret `secret_name`."""


class Timeouts(Model):
    host_start: scalars.Duration = "2m"
    node_start: scalars.Duration = "30s"
    link_grace: scalars.Duration = "30s"
    disk_full: scalars.Duration = "10m"
    host_lost: scalars.Duration = "30s"
    host_renewal: scalars.Duration = "24h"
    upload: scalars.Duration = "24h"
    analysis: scalars.Duration = "5m"
    answer: scalars.Duration = "30m"
    late_spans: scalars.Duration = "7s"


class Policy(Model):
    """The installation's settings, which no session can change."""

    stores: dict[str, Store] = Field(default_factory=dict)
    external_machines: list[str] = Field(default_factory=list)
    """Machines outside the cluster. A session records one only if its nodeNames name it."""
    has_cluster: bool = True
    has_receiver: bool = False
    """Whether there is an OTLP receiver, which otlp.spans needs."""
    span_attributes: list[str] = Field(default_factory=list)
    """The attributes to record beyond the safe ones. One that ends with * is a prefix."""
    has_profiler: bool = False
    has_alerts: bool = False
    """Whether the operator takes Alertmanager's webhook, which Alert triggers need."""
    webhooks: dict[str, Webhook] = Field(default_factory=dict)
    limits: Limits = Field(default_factory=Limits)
    timeouts: Timeouts = Field(default_factory=Timeouts)

    @property
    def bundled_store(self) -> Store | None:
        return next((it for it in self.stores.values() if it.bundled), None)

    def is_in_inner_store(self, store: Store, url: str) -> bool:
        """Whether the file is that of another store, whose path lies below this store's.

        It can then look like a file of a namespace that is named like that path.
        """
        *service, own = store.location
        others = (it.location for it in self.stores.values())
        return any(
            where == service and len(path) > len(own) and url.startswith(path)
            for *where, path in others
        )

    def stores_of(self, namespace: str) -> dict[str, Store]:
        return _only(self.stores, self.limits.entry_of(namespace).stores)

    def webhooks_of(self, namespace: str) -> dict[str, Webhook]:
        return _only(self.webhooks, self.limits.entry_of(namespace).webhooks)

    def store_named(self, name: str, namespace: str) -> Store:
        """It is found even if the namespace may no longer use it, since it can have its traces."""
        if name not in self.stores:
            stores = self.stores_of(namespace)
            known = (
                f"the chart's stores are {', '.join(stores)}" if stores else "the chart has none"
            )
            hint = suggestion(name, stores) or f"; {known}"
            raise SpecError(f"spec.storage.store: there is no store {name!r}{hint}", "UnknownStore")
        return self.stores[name]

    def check_storage(self, name: str, namespace: str, folder: str) -> None:
        """Raise SpecError unless the namespace may store into this folder of this store."""
        limits = self.limits.of(namespace)
        if why := limits.lacks("stores", name):
            raise SpecError(f"spec.storage.store: {why}", NOT_ALLOWED)
        store = self.store_named(name, namespace)
        if self.is_in_inner_store(store, f"{store.url.rstrip('/')}/{folder}/"):
            for limit in ("stores", "max_stored_size"):
                if getattr(limits.entry, limit) is not None:
                    raise SpecError(
                        f"spec.storage.prefix: the folder {folder} is part of another store, which "
                        f"would avoid the chart's limits.{limits.chart_value(limit)}",
                        NOT_ALLOWED,
                    )

    def check_installed(self, config: TraceConfig) -> None:
        names = {it.config.name for it in config.data_sources}
        for source, preset, is_there, value in (
            (otel.SPANS, "requests", self.has_receiver, "otlp.enabled"),
            (otel.PROFILES, "profile", self.has_profiler, "profiler.enabled"),
        ):
            if source in names and not is_there:
                message = f"spec.presets: {preset} ({source}) needs the chart's {value}=true"
                raise SpecError(message, NOT_ALLOWED)

    def check_alerting(self, spec: Spec, namespace: str) -> None:
        for index, trigger in enumerate(spec.triggers):
            if trigger.alert and not self.has_alerts:
                needs = "the chart's alerts.enabled=true" if self.has_cluster else "Kubernetes"
                message = f"spec.triggers[{index}]: the type Alert needs {needs}"
                raise SpecError(message, NOT_ALLOWED)
        if spec.notify and not self.has_cluster:
            raise SpecError("spec.notify: there are no webhooks without Kubernetes", NOT_ALLOWED)
        webhooks = self.webhooks_of(namespace)
        for name in spec.notify or ():
            if why := self.limits.of(namespace).lacks("webhooks", name):
                raise SpecError(f"spec.notify: {why}", NOT_ALLOWED)
            if name not in webhooks:
                known = f"; the chart's webhooks are {', '.join(webhooks) or 'empty'}"
                message = f"there is no webhook {name!r}{suggestion(name, webhooks) or known}"
                raise SpecError(f"spec.notify: {message}", "UnknownWebhook")


def _only(named: Mapping[str, _Named], allowed: list[str] | None) -> dict[str, _Named]:
    return {name: it for name, it in named.items() if allowed is None or name in allowed}
