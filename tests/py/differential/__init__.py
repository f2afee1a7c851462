"""Runs real nginx on a generated configuration and berthgate on its import, and compares their answers.

A seed gives a `case.Case` (`generator`) and its requests (`requests`). `runner` sends those through both `proxies` to
the same `backends`, and `comparison` lists what differs and is not `deliberate`. `shrink` and `report` make a failure
readable, and `batch` does all that for a range of seeds.
"""
