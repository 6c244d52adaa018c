"""Giving each node an agent, and each agent its routes."""

import asyncio
from collections import defaultdict
from dataclasses import replace
from datetime import timedelta

from fleettrace.api import status
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.control.routes import Route
from fleettrace_operator import objects
from fleettrace_operator.certificates import Certificates
from fleettrace_operator.fleet import Fleet
from fleettrace_operator.kube import Kube
from fleettrace_operator.settings import Settings

_ROLLING_PACE = 0.5
_Pushed = tuple[tuple[str, int], frozenset[tuple[str, str, frozenset[str] | None]]]


class Routing:
    def __init__(
        self,
        fleet: Fleet,
        kube: Kube,
        control: ControlClient,
        certificates: Certificates | None,
        settings: Settings,
    ) -> None:
        self._fleet = fleet
        self._kube = kube
        self._control = control
        self._certificates = certificates
        self._settings = settings
        self._pushed: defaultdict[str, dict[str, _Pushed]] = defaultdict(dict)
        """By node and pod: which relay has which routes."""
        self._on_demand: frozenset[str] | None = None

    async def reconcile_node(self, node: str) -> None:
        routes = self._fleet.routes_for(node, status.now())
        wanted = frozenset((route.id, route.address, route.pods) for route in routes)
        before = self._pushed.pop(node, {})
        failure = None
        for agent in self._fleet.agents_on(node):
            if agent.control_address is None:
                continue
            try:
                if before.get(agent.name) != (agent.incarnation, wanted):
                    await self._control.set_routes(
                        agent.control_address, [self._certified(it, node) for it in routes]
                    )
                self._pushed[node][agent.name] = (agent.incarnation, wanted)
            except ControlError as error:
                # An old route expires by itself, so an empty list is not worth insisting on.
                failure = error if routes else failure
        if failure:
            raise failure

    def _certified(self, route: Route, node: str) -> Route:
        if not self._certificates:
            return route
        until = status.now() + timedelta(seconds=route.ttl_seconds)
        return replace(route, credentials=self._certificates.for_relay(route.id, node, until))

    async def reconcile_on_demand(self, name: str) -> None:
        nodes = self._fleet.on_demand_nodes()
        if nodes == self._on_demand:
            return
        self._on_demand = None
        if nodes:
            await self._kube.apply_daemon_set(objects.on_demand_agents(nodes, self._settings))
        else:
            await self._kube.delete_daemon_set(name)
        self._on_demand = nodes

    async def replace_agents(self, _: str) -> None:
        """Their DaemonSet leaves this to the operator, so that an upgrade cuts no recording."""
        # Long enough for the watch to tell of the last deletions, and of their replacements.
        await asyncio.sleep(_ROLLING_PACE)
        for agent in self._fleet.agents_to_replace():
            if not await self._kube.delete_pod(agent.name):
                self._fleet.lose(agent)
