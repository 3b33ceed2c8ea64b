"""What is sent, where it should come out, and what is measured on it."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from packets import BEARER, SECOND_BEARER, Endpoint, group_address, multicast_rtp, rtp, speech
from rig import GATEWAY_IN, LOOPBACK, SINK

VOICE_BYTES, VOICE_RATE = 74, 50
BURST = 64
FIRST_MEDIA_PORT, FIRST_UNICAST_PORT, FIRST_SINK_PORT = 10_000, 20_000, 30_000
MOST_CAPTURED_PACKETS = 10_000
SPEED = ("cpu", "rate", "delay")
DEVICE, DEVICE_CALLS = "device", 4
TWO_BEARERS = (BEARER, SECOND_BEARER)


class Leg(NamedTuple):
    bearer: str | None
    media: Endpoint


@dataclass(frozen=True)
class Conversation:
    legs: list[Leg]
    sinks: list[Endpoint]

    @property
    def media(self) -> Endpoint:
        return self.legs[0].media


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    count: int = 1
    one_port: bool = False
    size: int = VOICE_BYTES
    fan_out: int = 1
    same_host: bool = False
    capture: Path | None = None
    rate: int = 30_000
    measures: tuple[str, ...] = SPEED
    # The bearer of each leg, or None for unicast. Every leg carries the same packets.
    legs: tuple[str | None, ...] = (BEARER,)
    recorded: bool = False

    @property
    def on_device(self) -> bool:
        return DEVICE in self.measures

    @property
    def merged(self) -> bool:
        return len(self.legs) > 1

    def _media(self, index: int, leg: int) -> Endpoint:
        port = FIRST_MEDIA_PORT + (0 if self.one_port else 2 * index)
        if self.legs[leg] is None:
            return Endpoint(GATEWAY_IN, port + FIRST_UNICAST_PORT - FIRST_MEDIA_PORT)
        return Endpoint(group_address(leg * self.count + index), port)

    @cached_property
    def packets(self) -> list[tuple[Endpoint, bytes]]:
        """One round of traffic; the sender repeats it. Each leg lags the one before by its share of the round."""
        if self.capture:
            return list(islice(multicast_rtp(self.capture), MOST_CAPTURED_PACKETS))
        return [
            (self._media(index, leg), speech(index + 1) if self.on_device else rtp(index + 1, self.size))
            for leg in range(len(self.legs))
            for index in range(self.count)
        ]

    @cached_property
    def conversations(self) -> list[Conversation]:
        host = LOOPBACK if self.same_host else SINK
        ports = iter(range(FIRST_SINK_PORT, 65_536, 2))
        inputs = list(dict.fromkeys(media for media, _ in self.packets))
        calls = len(inputs) // len(self.legs)
        return [
            Conversation(
                [Leg(*leg) for leg in zip(self.legs, inputs[index::calls], strict=True)],
                [Endpoint(host, port) for port in islice(ports, self.fan_out)],
            )
            for index in range(calls)
        ]


def _devices() -> list[Workload]:
    device = partial(Workload, count=DEVICE_CALLS, same_host=True, measures=(DEVICE,))
    return [
        device("device-one-leg", "One leg, one sink"),
        device("device-two-bearers", "Two bearers", legs=TWO_BEARERS),
        device("device-unicast", "Bearer and unicast", legs=(BEARER, None)),
        device("device-two-sinks", "Two sinks", fan_out=2),
        device("device-recorded", "Recorded", recorded=True),
        device("device-all", "All at once", legs=(*TWO_BEARERS, None), fan_out=2, recorded=True),
    ]


def all_workloads(capture: Path | None) -> list[Workload]:
    crowded = (*SPEED, "load", "memory")
    return [
        *_devices(),
        Workload("voice-1", "1 conversation"),
        Workload("voice-16", "16 conversations", 16, measures=("memory", "idle")),
        Workload("voice-100", "100 conversations, evenly paced", 100, measures=("delay",)),
        Workload("voice-1k-one-port", "1,000 conversations, one port", 1000, one_port=True),
        Workload("voice-1k-ports", "1,000 conversations, 1,000 ports", 1000),
        Workload("voice-1k-two-bearers", "1,000 conversations, two bearers", 1000, legs=TWO_BEARERS, measures=("cpu",)),
        Workload("voice-10k-one-port", "10,000 conversations, one port", 10_000, one_port=True, measures=crowded),
        Workload("voice-10k-ports", "10,000 conversations, 10,000 ports", 10_000, measures=crowded),
        Workload("video", "1 video stream, 1,200 bytes", size=1200),
        # Eight copies of 30,000 packets a second would not fit on one core.
        Workload("fan-out", "1 conversation, 8 sinks", fan_out=8, rate=10_000),
        Workload("capture", "A capture", capture=capture),
        Workload("same-host", "16 conversations, sinks on the same host", 16, same_host=True),
    ]
