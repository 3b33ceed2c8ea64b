"""What every forwarder under test has in common."""

import shutil
import subprocess
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from packets import Endpoint
from rig import Rig
from system import Process
from workloads import BURST, DEVICE, SPEED, Workload


@dataclass
class Running:
    process: Process
    # For a forwarder that cannot take multicast: where to send each group's packets instead.
    unicast: dict[Endpoint, Endpoint] = field(default_factory=dict)
    burst: int = BURST
    recordings: Path | None = None


class Forwarder(ABC):
    name: str
    title: str
    # Each program or absolute path that it needs, with the Debian package that has it.
    needs: tuple[tuple[str, str], ...] = ()
    version_command: tuple[str, ...] = ()
    note = ""
    measures: tuple[str, ...] = (*SPEED, "load", DEVICE)
    # A multiple of the length of a CPU run, for a cost that is a small difference between two large ones.
    cpu_patience = 1
    # Otherwise it forwards the copy from every leg.
    merges = False

    @abstractmethod
    def serves(self, workload: Workload) -> bool: ...

    @abstractmethod
    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running: ...

    def version(self) -> str:
        return version_of(self.version_command)


def version_of(command: tuple[str, ...]) -> str:
    """The first word of the output that looks like a version number."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    words = done.stdout.replace("/", " ").replace(")", " ").split()
    return next((word for word in words if word[0].isdigit() and "." in word), "of unknown version")


def missing_packages(needs: tuple[tuple[str, str], ...]) -> list[str]:
    return [package for file, package in needs if not shutil.which(file, mode=0)]
