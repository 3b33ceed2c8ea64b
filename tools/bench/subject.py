"""mbsrelay itself, on its socket path or its kernel path."""

import re
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from forwarder import Forwarder, Running
from packets import BEARER, Endpoint, group_id
from rig import IN, LOOPBACK, Rig
from system import Failure, wait_until
from workloads import Workload

SOCKET, KERNEL = "mbsrelay-socket", "mbsrelay-kernel"
HTTP = Endpoint(LOOPBACK, 9470)


def _get(rig: Rig, path: str) -> str | None:
    try:
        with rig.gateway.entered(), closing(HTTPConnection(*HTTP, timeout=10)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else None
    except (OSError, HTTPException):
        return None


def forwarded_by_kernel(rig: Rig) -> float:
    series = r'^mbsrelay_forwarded_packets_total\{[^}]*\bpath="kernel"[^}]*\} (\S+)'
    return sum(map(float, re.findall(series, _get(rig, "/metrics") or "", re.MULTILINE)))


class Mbsrelay(Forwarder):
    measures = (*Forwarder.measures, "memory", "idle")

    def __init__(self, binary: Path, path: str) -> None:
        self.name, self.title = f"mbsrelay-{path}", f"mbsrelay, {path} path"
        self.version_command = (str(binary), "--version")
        self.cpu_patience = 3 if self.name == KERNEL else 1
        self._binary, self._path = binary, path

    def serves(self, workload: Workload) -> bool:
        return True

    def start(self, stack: ExitStack, rig: Rig, workload: Workload) -> Running:
        tables = []
        for index, each in enumerate(workload.conversations):
            group, sinks = group_id(index), ", ".join(f'{{ media = "{sink}" }}' for sink in each.sinks)
            tables.append(f'[[group]]\nid = "{group}"\nsinks = [{sinks}]\n')
            tables.append(f'[[conversation]]\ngroup = "{group}"\nbearer = "{BEARER}"\nmedia = "{each.media}"\n')
        return self.start_with(stack, rig, "".join(tables))

    def start_with(self, stack: ExitStack, rig: Rig, tables: str) -> Running:
        config = f'[http]\nlisten = "{HTTP}"\n[receive]\ninterface = "{IN}"\npath = "{self._path}"\n{tables}'
        stack.callback(rig.remove_tc_filters)
        process = stack.enter_context(rig.start([self._binary, "run", "--config", rig.write("mbsrelay.toml", config)]))

        def ready() -> bool:
            process.check_alive()
            return _get(rig, "/readyz") is not None

        if not wait_until(ready, 60, 0.01):
            raise Failure("/readyz did not answer 200 within 60 s")
        return Running(process)
