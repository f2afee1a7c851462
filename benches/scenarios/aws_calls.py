"""The AWS calls that the fleet makes at rest, against the quotas and by the month."""

from benches.ecs import cluster
from benches.ecs.fake_ecs import QUOTAS
from benches.ecs.fleet import REPLICAS, Fleet, Replica
from benches.report import markdown
from benches.report.markdown import Target

MONTH_SECONDS = 30 * 86_400
# The default interval of 5 s, less its average jitter.
POLL_SECONDS = 4.75
DOLLARS_A_DISCOVER_CALL = 1e-6


def run(fleet: Fleet) -> list[Target]:
    for replica in (*fleet.replicas, *fleet.smaller):
        replica.wait_for_rounds(2)
    account = fleet.replicas[0].account
    rates = [account.resting_rates(replica.name) for replica in fleet.replicas]
    used = {quota: sum(own.get(action, 0) for own in rates for action in quota.actions) for quota in QUOTAS}
    markdown.section(
        "AWS calls",
        f"At rest, with {cluster.TASKS_EACH} tasks for each service. ECS does not charge for calls. The last column is "
        f"computed, not measured: one `DiscoverInstances` for each service every {POLL_SECONDS} s, at $1 a million.",
    )
    markdown.table(
        [f"{REPLICAS} replicas, {account.services:,} services", "calls a second", "default quota"],
        ([", ".join(quota.actions), f"{rate:.1f}", str(quota.per_second)] for quota, rate in used.items()),
    )
    markdown.table(
        ["services", "a round, s", "a replica's calls a month", "price with ECS", "with Cloud Map, at most"],
        map(_month, (*fleet.smaller, fleet.replicas[0])),
    )
    label = f"{account.services:,} services, {REPLICAS} replicas"
    share = max(rate / quota.per_second for quota, rate in used.items())
    throttled = sum(bool(call.error) for call in account.calls())
    return [
        Target.at_most(f"{label}: share of the tightest AWS quota", share, 1),
        Target.at_most(f"{label}: throttled calls, start-up included", throttled, 0, "d"),
    ]


def _month(replica: Replica) -> list[str]:
    account = replica.account
    _, *starts = account.round_starts(replica.name)
    calls = sum(account.resting_rates(replica.name).values()) * MONTH_SECONDS
    cloud_map = account.services * MONTH_SECONDS / POLL_SECONDS * DOLLARS_A_DISCOVER_CALL
    round_seconds = (starts[-1] - starts[0]) / (len(starts) - 1)
    return [f"{account.services:,}", f"{round_seconds:.1f}", f"{round(calls, -4):,.0f}", "$0", f"${cloud_map:,.0f}"]
