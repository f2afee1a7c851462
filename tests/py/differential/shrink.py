"""Takes away directives and parts of the request for as long as a finding stays."""

import copy
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

from .case import Case, Directive, walk
from .client import Request
from .proxies import Import, StartError
from .rig import Rig
from .runner import Finding, run


@dataclass(frozen=True)
class Failure:
    case: Case
    imported: Import
    finding: Finding


def shrink(rig: Rig, failure: Failure) -> Failure:
    """The second pass takes away the definitions whose last use went in the first."""
    return shrink_case(rig, shrink_request(rig, shrink_case(rig, failure)))


def shrink_case(rig: Rig, failure: Failure) -> Failure:
    position = 0
    while position < len(directives := list(walk(failure.case.http))):
        smaller = None
        if not is_needed(failure.case, directives[position]):
            smaller = retry(rig, failure, without(failure.case, position), failure.finding.request)
        if smaller:
            failure = smaller
        else:
            position += 1
    return failure


def is_needed(case: Case, directive: Directive) -> bool:
    """Without these a proxy would use port 80, or ask the system's DNS server."""
    text = case.filled(case.template())
    if directive.name == "upstream":
        return f"//{directive.args[0]}" in text
    if directive.name == "resolver":
        return ".test" in text
    return directive.name == "listen"


def without(case: Case, position: int) -> Case:
    root = Directive("http", [], copy.deepcopy(list(case.http)))
    unwanted = list(walk(root.block or []))[position]
    for parent in walk([root]):
        if parent.block and unwanted in parent.block:
            parent.block.remove(unwanted)
    return dataclasses.replace(case, http=root.block or [])


def shrink_request(rig: Rig, failure: Failure) -> Failure:
    if failure.finding.request:
        for request in simpler_requests(failure.finding.request):
            if smaller := retry(rig, failure, failure.case, request):
                return shrink_request(rig, smaller)
    return failure


def simpler_requests(request: Request) -> Iterator[Request]:
    candidates = [
        dataclasses.replace(request, headers=()),
        dataclasses.replace(request, method="GET", body_size=None, chunked=False),
        dataclasses.replace(request, target=request.target.partition("?")[0]),
        dataclasses.replace(request, source="127.0.0.1"),
    ]
    for header in request.headers:
        candidates.append(dataclasses.replace(request, headers=[other for other in request.headers if other != header]))
    for candidate in candidates:
        if candidate.head() != request.head() or candidate.source != request.source:
            yield candidate


def retry(rig: Rig, failure: Failure, case: Case, request: Request | None) -> Failure | None:
    """Returns the failure of a smaller case or request, if it shows the same difference."""
    if not case.find("server"):
        return None
    try:
        result = run(rig, case, [request] if request else [])
    except StartError:
        return None
    for finding in result.findings:
        if is_alike(finding, failure.finding):
            return Failure(case, result.imported, finding)
    return None


def is_alike(one: Finding, other: Finding) -> bool:
    if one.difference.aspect == "answer":
        return one.difference == other.difference
    is_missing_alike = (one.difference.berthgate is None) == (other.difference.berthgate is None)
    return one.difference.aspect == other.difference.aspect and is_missing_alike
