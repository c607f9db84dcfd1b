"""With the environment variable CI set, a test that lacks something it needs fails, and does not skip.

That holds for `pytest.importorskip`, and for any skip whose reason starts with "needs", as those of
support.py do. Otherwise CI could pass without the real runs, the outside programs or the browser.
"""

import os

import pytest

_MISSING = ("needs ", "could not import ")


def _failed_if_something_is_missing(report):
    if not os.environ.get("CI") or not report.skipped or hasattr(report, "wasxfail"):
        return report
    _, _, message = report.longrepr
    reason = message.removeprefix("Skipped: ")
    if reason.startswith(_MISSING):
        report.outcome = "failed"
        report.longrepr = f"CI may not skip this test, which {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _failed_if_something_is_missing((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _failed_if_something_is_missing((yield))
