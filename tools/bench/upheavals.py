"""Large events that keep the gateway busy, each with a crowd of calls on one port."""

import json
import os
import signal
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import NamedTuple

from announcements import announcement, cancellation
from mapping import TABLES
from packets import Endpoint, frame, group_address, group_id, map_group_to_bearer, unmap_group_to_bearer
from prober import MOST_PROBES
from rig import AIR, SINK, Rig
from subject import Mbsrelay, call, metrics
from system import Failure
from traffic import packet_socket
from workloads import FIRST_SINK_PORT

CALLS = 10_000
CROWD = range(MOST_PROBES, MOST_PROBES + CALLS)
CROWD_BEARER, CROWD_GENERAL_PURPOSE, CROWD_PORT = "d4e5f600f110", Endpoint("239.76.0.2", 9002), 8000
MESSAGES_A_SECOND, MESSAGE_BURST = 5000, 5
LATE_AIR, LATE_IN = "air2", "in2"
OLD_SINK, NEW_SINK = Endpoint(SINK, FIRST_SINK_PORT), Endpoint(SINK, FIRST_SINK_PORT + 2)


class State(NamedTuple):
    """What the metrics say, less the prober's share."""

    conversations: int
    memberships: int
    unwanted_conversations: int = 0
    reloads: int = 0

    @staticmethod
    def read(rig: Rig) -> "State":
        values = metrics(rig)
        gauges = (int(values[name]) for name in ("conversations", "memberships", "unwanted_conversations"))
        return State(*gauges)._replace(reloads=int(values.get('reloads_total{result="applied"}', 0)))

    def with_probes(self, count: int) -> "State":
        return self._replace(conversations=self.conversations + count, memberships=self.memberships + count)


def _media(index: int) -> Endpoint:
    return Endpoint(group_address(index), CROWD_PORT)


def _groups(indexes: range, sink: Endpoint) -> str:
    return "".join(f'[[group]]\nid = "{group_id(index)}"\nsinks = [{{ media = "{sink}" }}]\n' for index in indexes)


def _conversations(more_keys: str = "") -> str:
    return "".join(
        f'[[conversation]]\ngroup = "{group_id(index)}"\nbearer = "{CROWD_BEARER}"\n'
        f'media = "{_media(index)}"\n{more_keys}'
        for index in CROWD
    )


class Upheaval(ABC):
    """The memberships in `before` and `after` include those of the general purpose subchannels."""

    name: str
    title: str
    before: State
    after: State

    def __init__(self, rig: Rig, subject: Mbsrelay) -> None:
        self._rig, self._subject = rig, subject

    @abstractmethod
    def prepare(self, stack: ExitStack) -> None:
        """Starts the gateway, and does all that can be done ahead of the event."""

    @abstractmethod
    def cause(self) -> None: ...

    def check(self) -> None:  # noqa: B027 (most events show fully in the metrics)
        """Checks what the metrics cannot tell, once probing has ended."""


class _OfMappedCalls(Upheaval):
    before = State(CALLS, CALLS + 2)

    def prepare(self, stack: ExitStack) -> None:
        self._subject.start_with(stack, self._rig, self._tables())
        self._air = stack.enter_context(packet_socket(self._rig.sender, AIR))
        self._post(announcement(CROWD_BEARER, CROWD_GENERAL_PURPOSE))
        maps = (map_group_to_bearer(group_id(index), _media(index), CROWD_BEARER) for index in CROWD)
        self._send([frame(CROWD_GENERAL_PURPOSE, each) for each in maps])

    def _tables(self) -> str:
        return TABLES

    def _post(self, message: str) -> None:
        call(self._rig, "POST", "/v1/announcements", message, "message/sip")

    def _send(self, frames: list[bytes]) -> None:
        start = time.monotonic()
        for count, each in enumerate(frames):
            if count % MESSAGE_BURST == 0:
                time.sleep(max(0, start + count / MESSAGES_A_SECOND - time.monotonic()))
            self._air.send(each)


class Cancellation(_OfMappedCalls):
    name, title = "cancel", "Their bearer is cancelled"
    after = State(0, 1)

    def cause(self) -> None:
        self._post(cancellation(CROWD_BEARER))


class Unmaps(_OfMappedCalls):
    name, title = "unmap", f"They are unmapped, {MESSAGES_A_SECOND:,} a second"
    after = State(0, 2)

    def prepare(self, stack: ExitStack) -> None:
        self._unmaps = [frame(_media(index), unmap_group_to_bearer(group_id(index))) for index in CROWD]
        super().prepare(stack)

    def cause(self) -> None:
        self._send(self._unmaps)


class Unsubscription(_OfMappedCalls):
    name, title = "unsubscribe", "Group `*` is unsubscribed"
    after = State(0, 2, unwanted_conversations=CALLS)

    def _tables(self) -> str:
        return TABLES + _groups(range(MOST_PROBES), OLD_SINK)

    def cause(self) -> None:
        call(self._rig, "DELETE", "/v1/groups?id=%2A")


class LateInterface(Upheaval):
    name, title = "interface", "Their interface appears"
    before, after = State(CALLS, 1), State(CALLS, CALLS + 1)

    def prepare(self, stack: ExitStack) -> None:
        stack.callback(self._rig.gateway.run, f"ip link delete {LATE_IN}", check=False)
        tables = TABLES + _conversations(f'interface = "{LATE_IN}"\n')
        self._subject.start_with(stack, self._rig, tables, ready_at="/healthz")

    def cause(self) -> None:
        self._rig.gateway.run(f"ip link add {LATE_IN} up type veth peer name {LATE_AIR} netns {self._rig.sender.path}")
        self._rig.sender.run(f"ip link set {LATE_AIR} up")

    def check(self) -> None:
        call(self._rig, "GET", "/readyz")


class Reload(Upheaval):
    name, title = "reload", "A reload changes every sink"
    before, after = State(CALLS, CALLS + 1), State(CALLS, CALLS + 1, reloads=1)

    def prepare(self, stack: ExitStack) -> None:
        unchanged = TABLES + _conversations()
        self._process = self._subject.start_with(stack, self._rig, unchanged + _groups(CROWD, OLD_SINK)).process
        self._subject.configure(self._rig, unchanged + _groups(CROWD, NEW_SINK))

    def cause(self) -> None:
        self._process.check_alive()
        os.kill(self._process.pid, signal.SIGHUP)

    def check(self) -> None:
        groups = json.loads(call(self._rig, "GET", "/v1/groups"))
        changed = sum(group["sinks"][0]["media"] == str(NEW_SINK) for group in groups)
        if changed != CALLS:
            raise Failure(f"{changed:,} of {CALLS:,} groups have the new sink")


UPHEAVALS: tuple[type[Upheaval], ...] = (Cancellation, Unmaps, Unsubscription, LateInterface, Reload)
