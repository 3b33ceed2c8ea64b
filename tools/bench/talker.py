"""Calls as a device receives them: speech at its own pace on every leg, and Maps that are repeated."""

from contextlib import ExitStack
from typing import NamedTuple

from packets import GENERAL_PURPOSE_OF, Endpoint, group_id, map_group_to_bearer
from rig import AIR, DEAD_AIR, Rig, program
from system import Process
from traffic import write_frames
from workloads import VOICE_RATE, Workload

# Every Map is sent once in a round.
ROUND_SECONDS = 0.5
PACKETS_A_ROUND = round(VOICE_RATE * ROUND_SECONDS)


class Progress(NamedTuple):
    # No packet with this number or a higher one has been sent.
    next_number: int
    cpu_ns: int
    baseline_cpu_ns: int


def _round(workload: Workload) -> list[tuple[Endpoint, bytes]]:
    maps = [
        (GENERAL_PURPOSE_OF[bearer], map_group_to_bearer(group_id(index), media, bearer))
        for index, each in enumerate(workload.conversations)
        for bearer, media in each.legs
        if bearer
    ]
    kinds = maps, workload.packets * PACKETS_A_ROUND
    placed = [(rank / len(kind), packet) for kind in kinds for rank, packet in enumerate(kind)]
    return [packet for _, packet in sorted(placed, key=lambda each: each[0])]


class Talker:
    """It talks from the start until it is stopped, for a pause would change what the forwarder does."""

    def __init__(self, stack: ExitStack, rig: Rig, workload: Workload) -> None:
        frames, round_ns = write_frames(rig, _round(workload)), round(ROUND_SECONDS * 1e9)
        command = program("talker"), AIR, DEAD_AIR, frames, round_ns
        self._process = stack.enter_context(Process(command, rig.sender, rig.measured_core))
        self._process.read_line()

    def _ask(self, command: str) -> Progress:
        rounds, cpu_ns, baseline_cpu_ns = map(int, self._process.ask(command).split())
        return Progress(rounds * PACKETS_A_ROUND, cpu_ns, baseline_cpu_ns)

    def progress(self) -> Progress:
        return self._ask("q")

    def stop(self) -> Progress:
        """Every packet below its `next_number` has then been sent on every leg."""
        return self._ask("s")
