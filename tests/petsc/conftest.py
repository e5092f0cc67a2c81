import os
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parent))


def _fail_if_skipped(report):
    if report.skipped and os.environ.get("OPTPC_FAIL_ON_SKIP"):
        report.outcome, report.longrepr = "failed", f"skipped, but required: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
