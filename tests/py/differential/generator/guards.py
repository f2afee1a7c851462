"""Address rules, logins and limits on methods."""

from ..case import Directive, block, line
from .draft import Draft

# These overlap, and hold the addresses that requests come from or claim to.
NETWORKS = ["127.0.0.1", "127.0.0.0/24", "127.0.1.0/24", "127.0.0.0/16", "127.0.0.9", "10.0.0.0/8", "203.0.113.0/24"]


def of_location(draft: Draft) -> list[Directive]:
    guards = access(draft, 0.2)
    if draft.chance(0.1):
        methods = draft.some(["GET", "POST", "HEAD", "OPTIONS", "PUT"], 2)
        inside = draft.pick([[line("deny", "all")], address_rules(draft)], hard=[login(draft)])
        guards.append(block("limit_except", methods, inside))
    if draft.is_hard and draft.chance(0.1):
        guards.append(draft.pick([line("internal"), line("satisfy", "any")]))
    return guards


def access(draft: Draft, share: float) -> list[Directive]:
    guards = []
    if draft.chance(share):
        guards += address_rules(draft)
    if draft.chance(share / 2):
        guards += [line("auth_basic", "off")] if draft.chance(0.25) else login(draft)
    return guards


def address_rules(draft: Draft) -> list[Directive]:
    if draft.chance(0.25):
        return [line(draft.pick(["deny", "deny", "allow"]), "all")]
    rules = [line(draft.pick(["allow", "allow", "deny"]), network) for network in draft.some(NETWORKS, 3)]
    if draft.chance(0.7):
        rules.append(line("deny", "all"))
    return rules


def login(draft: Draft) -> list[Directive]:
    realm = draft.pick(["Staff", "Restricted area"])
    return [line("auth_basic", realm), line("auth_basic_user_file", str(draft.pick(draft.rig.password_files)))]
