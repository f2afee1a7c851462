"""The AWS calls that the fleet makes at rest, against the quotas and by the month."""

from typing import TypedDict

from benches.ecs.fleet import REPLICAS, Fleet, Replica
from benches.report import markdown
from benches.report.markdown import Report, Target

MONTH_SECONDS = 30 * 86_400
# The default interval of 5 s, less its average jitter.
POLL_SECONDS = 4.75
DOLLARS_A_DISCOVER_CALL = 1e-6


class Polling(TypedDict):
    """What one replica does at rest."""

    services: int
    round_seconds: float
    calls_a_second: float


class Result(TypedDict):
    # The share of each quota that the replicas use together.
    quota_shares: dict[str, float]
    throttled: int
    polling: list[Polling]


def measure(fleet: Fleet) -> Result:
    for replica in (*fleet.replicas, *fleet.smaller):
        replica.wait_for_rounds(2)
    account = fleet.replicas[0].account
    shares: dict[str, float] = {}
    for replica in fleet.replicas:
        for quota, rate in account.resting_rates(replica.name).items():
            shares[quota.name] = shares.get(quota.name, 0) + rate / quota.per_second
    return Result(
        quota_shares=shares,
        throttled=sum(bool(call.error) for call in account.calls()),
        polling=[_polling(replica) for replica in (*fleet.smaller, fleet.replicas[0])],
    )


def _polling(replica: Replica) -> Polling:
    account = replica.account
    _, *starts = account.round_starts(replica.name)
    return Polling(
        services=account.services,
        round_seconds=(starts[-1] - starts[0]) / (len(starts) - 1),
        calls_a_second=sum(account.resting_rates(replica.name).values()),
    )


def report(result: Result) -> Report:
    header = ["Services", "A round, s", "A replica's calls a month", "Price with ECS", "With Cloud Map, at most"]
    targets = [
        Target.at_most(
            f"{REPLICAS} replicas' share of the tightest AWS quota", max(result["quota_shares"].values()), 1
        ),
        Target.at_most("Throttled calls, start-up included", result["throttled"], 0, "d"),
    ]
    return Report([markdown.table(header, map(_month, result["polling"]))], targets)


def _month(polling: Polling) -> list[str]:
    calls = round(polling["calls_a_second"] * MONTH_SECONDS, -4)
    cloud_map = polling["services"] * MONTH_SECONDS / POLL_SECONDS * DOLLARS_A_DISCOVER_CALL
    return [f"{polling['services']:,}", f"{polling['round_seconds']:.1f}", f"{calls:,.0f}", "$0", f"${cloud_map:,.0f}"]
