"""What a transaction may hold in a cluster: commands on the keys of one slot, and commands on no key."""

from __future__ import annotations

from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.commands import Command
from cachepolicies_redis._proxy.upstream.cluster import fan_out, one_server
from cachepolicies_redis._proxy.upstream.cluster.redirects import NO_SLOT
from cachepolicies_redis._proxy.upstream.cluster.slots import slot_of

CROSSSLOT = resp.error("CROSSSLOT Keys in request don't hash to the same slot")
ABORTED = resp.error("EXECABORT Transaction discarded because of previous errors.")

_OF_THE_CONNECTION = (rules.OWN, rules.PINNED, rules.LOGIN, rules.LABEL)


class Transaction:
    def __init__(self) -> None:
        self.slot = NO_SLOT
        self.keys: dict[bytes, None] = {}
        self.writes = False

    def confine(self, keys: list[bytes]) -> bool:
        """Ties it to the slot of `keys`. False if it would then have more than one."""
        slots = {self.slot, *map(slot_of, keys)} - {NO_SLOT}
        if len(slots) == 1:
            self.slot = slots.pop()
        return not slots

    def add(self, command: Command, args: list[bytes]) -> bytes | None:
        """Returns the error, if it cannot hold the command."""
        if command.name in fan_out.WIDE or command.route in _OF_THE_CONNECTION:
            return one_server.unsupported(
                f"{command.name.decode().replace('|', ' ').upper()} in a transaction"
            )
        keys = command.keys(args)
        if not self.confine(keys):
            return CROSSSLOT
        self.keys.update(dict.fromkeys(keys))
        self.writes |= command.effect != rules.NONE
        return one_server.refusal(command.name)
