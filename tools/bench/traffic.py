"""The two ends of the rig: the sender, and the sinks that count and record what arrives."""

import os
import socket
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from packets import Endpoint, frame, is_subchannel_control, parse_udp
from rig import AIR, LOOPBACK, WIRE, Rig, program
from system import Namespace, Process
from workloads import Workload

ETH_P_ALL, SO_RCVBUFFORCE, SO_TIMESTAMPNS = 3, 33, 35
TIMESPEC = struct.Struct("@ll")


class Sent(NamedTuple):
    count_sent: int
    seconds: float
    cpu_ns: int

    @property
    def rate(self) -> float:
        return self.count_sent / self.seconds


class Arrival(NamedTuple):
    to: Endpoint
    time_ns: int
    payload: bytes


def write_frames(rig: Rig, packets: list[tuple[Endpoint, bytes]]) -> Path:
    """The file that c/frames.h reads."""
    totals = Counter((to, payload[8:12]) for to, payload in packets if not is_subchannel_control(payload))
    ranks: Counter[tuple[Endpoint, bytes]] = Counter()
    path = rig.scratch / "frames"
    with path.open("wb") as file:
        for to, payload in packets:
            stream, data = (to, payload[8:12]), frame(to, payload)
            file.write(struct.pack("=3I", len(data), ranks[stream], totals[stream]) + data + bytes(-len(data) % 4))
            ranks[stream] += 1
    return path


class Sender:
    def __init__(self, stack: ExitStack, rig: Rig, packets: list[tuple[Endpoint, bytes]], link: str = AIR) -> None:
        path = write_frames(rig, packets)
        self._process = stack.enter_context(Process([program("sender"), link, path], rig.sender, rig.measured_core))
        self._process.read_line()
        self.position = 0

    def send(self, count: int, rate: float, core: int, burst: int, stamp: bool = False) -> Sent:
        """A rate of 0 is as fast as it can."""
        os.sched_setaffinity(self._process.pid, {core})
        answer = self._process.ask(f"{count} {rate:.0f} {burst} {stamp:d}\n", 60 + (count / rate if rate else 0))
        wall_ns, cpu_ns = map(int, answer.split())
        self.position += count
        return Sent(count, wall_ns / 1e9, cpu_ns)


def packet_socket(namespace: Namespace, interface: str, protocol: int = 0) -> socket.socket:
    with namespace.entered():
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        link.bind((interface, protocol))
    return link


@contextmanager
def tap(namespace: Namespace, interface: str) -> Iterator[socket.socket]:
    """Queues frames with the kernel's time of arrival. Nobody waits on it, so it wakes nobody."""
    with packet_socket(namespace, interface, ETH_P_ALL) as link:
        link.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        link.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        link.setblocking(False)
        yield link


def drain(link: socket.socket) -> Iterator[Arrival]:
    while True:
        try:
            data, control, _, _ = link.recvmsg(2048, 64)
        except BlockingIOError:
            return
        if datagram := parse_udp(data):
            seconds, nanos = TIMESPEC.unpack(control[0][2])
            yield Arrival(datagram[0], seconds * 10**9 + nanos, datagram[1])


class Sink(Protocol):
    def count(self) -> int: ...

    def recording(self) -> AbstractContextManager[list[Arrival]]:
        """The list is filled when the block ends."""


class InterfaceSink:
    def __init__(self, namespace: Namespace, interface: str) -> None:
        self._namespace, self._interface = namespace, interface

    def count(self) -> int:
        with self._namespace.entered():
            table = Path("/proc/thread-self/net/dev").read_text()
        return int(table.split(f"{self._interface}:")[1].split()[1])

    @contextmanager
    def recording(self) -> Iterator[list[Arrival]]:
        arrivals: list[Arrival] = []
        with tap(self._namespace, self._interface) as link:
            yield arrivals
            arrivals.extend(drain(link))


class ListenerSink:
    """An application on the gateway's host and core. Its own CPU time is not counted."""

    def __init__(self, stack: ExitStack, rig: Rig, ports: list[int], polite: bool) -> None:
        self._process = stack.enter_context(rig.start([program("listener"), *ports]))
        if polite:
            # Otherwise it preempts the forwarder at times, which would count as the forwarder's wake-ups.
            os.sched_setscheduler(self._process.pid, os.SCHED_BATCH, os.sched_param(0))
        self._process.read_line()

    def count(self) -> int:
        return int(self._process.ask("c"))

    @contextmanager
    def recording(self) -> Iterator[list[Arrival]]:
        arrivals: list[Arrival] = []
        self._process.ask("r")
        yield arrivals
        for record in self._process.ask("s").split():
            port, time_ns, payload = record.split(",")
            arrivals.append(Arrival(Endpoint(LOOPBACK, int(port)), int(time_ns), bytes.fromhex(payload)))


def open_sink(stack: ExitStack, rig: Rig, workload: Workload) -> Sink:
    if workload.same_host:
        ports = [sink.port for each in workload.conversations for sink in each.sinks]
        return ListenerSink(stack, rig, ports, polite=workload.on_device)
    return InterfaceSink(rig.sink, WIRE)
