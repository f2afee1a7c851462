"""Runs one case through both proxies."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from . import proxies
from .case import Case
from .client import Client, Outcome, Request
from .comparison import Difference, differences, lost_guards
from .deliberate import Exchange, rule_for
from .generator import HARD_NAMES
from .rig import Rig


@dataclass(frozen=True)
class Finding:
    """A difference that is not deliberate. One without a request is about the import or the start."""

    difference: Difference
    request: Request | None = None


@dataclass
class Result:
    imported: proxies.Import
    findings: list[Finding] = field(default_factory=list)
    deliberate: Counter[str] = field(default_factory=Counter)
    """How often each rule excused a difference."""
    forwarded: int = 0
    """The requests that reached a backend through both proxies, and were compared in full."""
    refused: int = 0
    """The requests that both proxies refused."""


def run(rig: Rig, case: Case, requests: Sequence[Request]) -> Result:
    """Raises `StartError` if nginx refuses the configuration, which is then no case at all."""
    result = Result(proxies.run_import(rig, case))
    try:
        outcomes = ask_berthgate(rig, case, result.imported, requests)
    except proxies.StartError as error:
        with proxies.nginx(rig, case):
            result.findings.append(Finding(Difference("start", "it starts", str(error))))
        return result
    # nginx comes second because a rule may have a further question for it.
    with proxies.nginx(rig, case), Client(rig.received) as client:
        for request, outcome in zip(requests, outcomes, strict=True):
            judge(Exchange(case, request, client.send(request), outcome, client.send), result)
    return result


def ask_berthgate(rig: Rig, case: Case, imported: proxies.Import, requests: Sequence[Request]) -> list[Outcome]:
    if imported.status not in (0, 3):
        raise proxies.StartError(f"the import exited with {imported.status}")
    with proxies.berthgate(rig, case, imported.yaml), Client(rig.received) as client:
        return [client.send(request) for request in requests]


def judge(exchange: Exchange, result: Result) -> None:
    nginx = exchange.nginx
    berthgate = exchange.berthgate
    if nginx.status >= 400 and berthgate.status >= 400 and not nginx.forwarded and not berthgate.forwarded:
        result.refused += 1
    if result.imported.status == 3:
        for difference in lost_guards(nginx, berthgate):
            if not is_merely_no_file(exchange):
                result.findings.append(Finding(difference, exchange.request))
        return
    if nginx.forwarded and berthgate.forwarded:
        result.forwarded += 1
    for difference in differences(nginx, berthgate):
        if rule := rule_for(exchange, difference):
            result.deliberate[rule] += 1
        else:
            result.findings.append(Finding(difference, exchange.request))


def is_merely_no_file(exchange: Exchange) -> bool:
    """Whether nginx only found no file for it, where the import has reported that it does otherwise.

    That is in a server that the import hands over to the default one, and where an `if` switches `try_files` off.
    """
    is_lost_server = exchange.request.host.lower().startswith(tuple(HARD_NAMES.values()))
    directives = [{step.name for step in location.block or []} for location in exchange.case.find("location")]
    if not is_lost_server and not any({"if", "try_files"} <= names for names in directives):
        return False
    bare = dataclasses.replace(exchange.request, body_size=None, chunked=False)
    statuses = [exchange.ask_nginx(dataclasses.replace(bare, method=method)).status for method in ("GET", "DELETE")]
    return statuses == [404, 405]
