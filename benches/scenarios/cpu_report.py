"""The CPU scenario's tables, targets and chart."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from benches.options import BASELINE, BERTHGATE, HAPROXY, NGINX, NO_EXPRESS, PEERS, RELAY
from benches.report import markdown
from benches.report.chart import Bar
from benches.report.markdown import Report, Target
from benches.scenarios.cpu import Result
from benches.scenarios.rounds import Ratio, Rounds
from benches.scenarios.workloads import BASIC, WORKLOADS

MAX_CPU_TO_RELAY = 1.15
MAX_NO_EXPRESS_CPU_TO_NGINX = 2.0
MAX_GZIP_SIZE_TO_NGINX = 1.03


@dataclass(frozen=True)
class Row:
    title: str
    measured: Rounds
    # The cases in the columns of nginx, HAProxy and berthgate.
    columns: tuple[str, str, str]
    # The ratio is to the better of these.
    rivals: Sequence[str]
    max_ratio: float

    @property
    def ratio(self) -> Ratio | None:
        return self.measured.ratio(self.columns[-1], self.rivals)

    @property
    def target(self) -> Target | None:
        return Target.at_most(self.title, self.ratio.median, self.max_ratio) if self.ratio else None


def report(results: Mapping[str, Result]) -> Report:
    rows = list(_rows(results))
    header = ["Workload", "nginx", "HAProxy", "berthgate", "Ratio", "Target", "Core in use"]
    blocks = [markdown.table(header, map(_cells, rows)), _baseline_table(results)]
    targets = [row.target for row in rows if row.target]
    for result in results.values():
        if sizes := result["gzip_bytes"]:
            listed = ", ".join(f"{size:,} from {name}" for name, size in sizes.items())
            blocks.append(f"The JSON as gzip, in bytes: {listed}.")
        if {BERTHGATE, NGINX} <= sizes.keys():
            target = Target.at_most("Size as gzip, to nginx's", sizes[BERTHGATE] / sizes[NGINX], MAX_GZIP_SIZE_TO_NGINX)
            blocks.append(markdown.verdicts([target]))
            targets.append(target)
    return Report(blocks, targets)


def bars(results: Mapping[str, Result]) -> list[Bar]:
    rows = (_main_row(key, results[key]) for key in WORKLOADS if key in results)
    return [Bar(it.title, it.ratio.median, it.ratio.lowest, it.ratio.highest, it.max_ratio) for it in rows if it.ratio]


def _rows(results: Mapping[str, Result]) -> Iterator[Row]:
    for key in WORKLOADS:
        if key not in results:
            continue
        row = _main_row(key, results[key])
        yield row
        measured = row.measured
        if key == BASIC and RELAY in measured.samples:
            yield Row(f"{row.title}, to a TCP relay", measured, ("", RELAY, BERTHGATE), [RELAY], MAX_CPU_TO_RELAY)
        if NO_EXPRESS in measured.samples:
            title = f"{row.title}, `express: false`, to nginx"
            yield Row(title, measured, (NGINX, "", NO_EXPRESS), [NGINX], MAX_NO_EXPRESS_CPU_TO_NGINX)


def _main_row(key: str, result: Result) -> Row:
    workload = WORKLOADS[key]
    # HAProxy's gzip is another trade: it is much faster, and its output is much larger.
    rivals = [NGINX] if workload.traffic.gzip else PEERS
    return Row(workload.title, Rounds(result["samples"]), (NGINX, HAPROXY, BERTHGATE), rivals, workload.max_ratio)


def _cells(row: Row) -> list[str]:
    measured = row.measured
    costs = [f"{measured.median(case, 'cpu_us'):,.1f}" if case in measured.samples else "" for case in row.columns]
    ratio = str(row.ratio or "")
    if row.target and not row.target.met:
        ratio = f"**{ratio}**"
    in_use = ""
    if (own := row.columns[-1]) in measured.samples:
        in_use = f"{measured.median(own, 'cpu_us') * measured.median(own, 'per_second') / 1e6:.0%}"
    return [row.title, *costs, ratio, f"{row.max_ratio:.2f}", in_use]


def _baseline_table(results: Mapping[str, Result]) -> str:
    rows = []
    for key in WORKLOADS:
        measured = Rounds(results[key]["samples"] if key in results else {})
        if ratio := measured.ratio(BERTHGATE, [BASELINE]):
            costs = (f"{measured.median(name, 'cpu_us'):,.1f}" for name in (BASELINE, BERTHGATE))
            rows.append([WORKLOADS[key].title, *costs, str(ratio)])
    return markdown.table(["Workload", "Baseline", "berthgate", "Ratio to the baseline"], rows) if rows else ""
