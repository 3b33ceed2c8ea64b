"""The time from a Map's arrival until the first packet of its stream reaches the sink."""

import os
import socket
import struct
import time
from contextlib import ExitStack

from packets import BEARER, GENERAL_PURPOSE, RTP_SEQUENCE, Endpoint, frame, group_address, group_id, rtp
from packets import map_group_to_bearer as map_message
from results import Figures, percentile
from rig import AIR, SINK, WIRE, Rig
from subject import Mbsrelay
from system import Failure
from traffic import drain, packet_socket, tap
from workloads import FIRST_MEDIA_PORT, FIRST_SINK_PORT, VOICE_BYTES

WARM_UP, MAPS = 5, 400
PROBE_NS = 20_000
PAUSE_SECONDS = 0.003
TABLES = f"""
[[bearer]]
id = "{BEARER}"
general_purpose = "{GENERAL_PURPOSE}"
[[group]]
id = "*"
sinks = [{{ media = "{SINK}:{FIRST_SINK_PORT}" }}]
"""


def map_one(
    air: socket.socket, wire: socket.socket, index: int, patience_seconds: int = 1, nap_seconds: float = 0
) -> tuple[float, int]:
    """Maps a fresh group and port, then probes its stream. Gives the microseconds and the probes that took."""
    media = Endpoint(group_address(index), FIRST_MEDIA_PORT + 2 * index)
    announcement = frame(GENERAL_PURPOSE, map_message(group_id(index), media))
    payload = rtp(index + 1, VOICE_BYTES)
    probe, probes = bytearray(frame(media, payload, udp_checksum=False)), 0
    start = time.time_ns()
    air.send(announcement)
    while (now := time.time_ns()) < start + patience_seconds * 10**9:
        struct.pack_into("!H", probe, RTP_SEQUENCE, probes)
        air.send(probe)
        probes += 1
        for arrival in drain(wire):
            if arrival.payload[8:] == payload[8:]:
                return (arrival.time_ns - start) / 1000, probes
        if nap_seconds:
            time.sleep(nap_seconds)
        while time.time_ns() < now + PROBE_NS:
            pass
    raise Failure(f"Map number {index + 1} was not followed within {patience_seconds} s")


def measure(rig: Rig, subject: Mbsrelay) -> Figures:
    with ExitStack() as stack:
        subject.start_with(stack, rig, TABLES)
        air = stack.enter_context(packet_socket(rig.sender, AIR))
        wire = stack.enter_context(tap(rig.sink, WIRE))
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        samples = []
        for index in range(WARM_UP + MAPS):
            time.sleep(PAUSE_SECONDS)
            samples.append(map_one(air, wire, index))
    times = [micros for micros, _ in samples[WARM_UP:]]
    return {
        "map_p50_us": percentile(times, 50),
        "map_p99_us": percentile(times, 99),
        "map_resolution_us": sum(times) / sum(probes for _, probes in samples[WARM_UP:]),
    }
