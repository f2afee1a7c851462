"""A failure as text that is enough to repeat it."""

from .shrink import Failure


def describe(seed: int, failure: Failure) -> str:
    difference = failure.finding.difference
    template = failure.case.template()
    variables = [f"{name}={value!r}" for name, value in failure.case.environment.items() if name in template]
    lines = [
        f"=== Seed {seed}: the {difference.aspect} differs. Repeat it with `make differential ARGS='{seed} 1'`.",
        f"nginx:     {difference.nginx!r}",
        f"berthgate: {difference.berthgate!r}",
    ]
    if request := failure.finding.request:
        lines += [f"--- Request from {request.source} to {request.listener}", request.head().decode("latin-1").strip()]
    lines += [f"--- Configuration {' '.join(variables)}", template.rstrip()]
    lines += [f"--- Import, exit status {failure.imported.status}", failure.imported.notes + failure.imported.yaml]
    return "\n".join(lines).replace("\r", "")
