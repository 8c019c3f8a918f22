"""Makes the router that the settings ask for."""

from __future__ import annotations

from collections.abc import Callable

from cachepolicies_redis._proxy.settings import Settings
from cachepolicies_redis._proxy.upstream.cluster.router import ClusterRouter
from cachepolicies_redis._proxy.upstream.endpoint import Endpoint
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.node import Nodes
from cachepolicies_redis._proxy.upstream.router import Router
from cachepolicies_redis._proxy.upstream.sentinel import SentinelRouter


def make_router(
    groups: LoginGroups, nodes: Nodes, settings: Settings, access_changed: Callable[[], object]
) -> tuple[Router, Endpoint | None]:
    """A single upstream also has an endpoint, which is to be started once Redis has first been asked."""
    if settings.cluster:
        return ClusterRouter(groups, nodes, settings, access_changed), None
    if settings.sentinel is not None:
        return SentinelRouter(groups.own, nodes, settings), None
    endpoint = Endpoint(groups.own, nodes, settings)
    return endpoint.router, endpoint
