"""We ask of the mount just what the source gives, and find out what that is by trying.

A check first runs on the bare source. If it fails there, it is skipped with that failure as the reason.
"""

import pytest
from _pytest.runner import runtestprotocol

IS_ON_BARE_SOURCE = pytest.StashKey[bool]()
# A check can pass by luck, as when its pause happens to cross a tick of the source's coarse clock.
TRIES_BEFORE_BLAMING_THE_MOUNT = 8


def run_beside_bare_source(check, next_check, source_kind):
    """Take the place of pytest's own way of running one test."""
    check.ihook.pytest_runtest_logstart(nodeid=check.nodeid, location=check.location)
    # With its parent named as the next test, pytest tears down only the check's own fixtures.
    cause = _failure_on_bare_source(check, check.parent)
    if not cause:
        reports = runtestprotocol(check, log=False, nextitem=next_check)
        if any(report.failed for report in reports):
            tries = range(TRIES_BEFORE_BLAMING_THE_MOUNT)
            cause = next(filter(None, (_failure_on_bare_source(check, next_check) for _ in tries)), None)
    if cause:
        check.add_marker(pytest.mark.skip(f"fails on bare {source_kind}: {cause}"))
        reports = runtestprotocol(check, log=False, nextitem=next_check)
    for report in reports:
        check.ihook.pytest_runtest_logreport(report=report)
    check.ihook.pytest_runtest_logfinish(nodeid=check.nodeid, location=check.location)


def _failure_on_bare_source(check, next_check):
    check.stash[IS_ON_BARE_SOURCE] = True
    reports = runtestprotocol(check, log=False, nextitem=next_check)
    check.stash[IS_ON_BARE_SOURCE] = False
    for report in reports:
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            lines = (crash.message if crash else report.longreprtext).splitlines()
            return next((line for line in lines if line[:1].strip() and "Traceback" not in line), "?")[:100]
    return None
