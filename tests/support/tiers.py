"""The quick, slow and exhaustive tiers: their cases, their order, and a check for skips."""

import gc

import pytest
from hypothesis import find, strategies


def case(*values, quick, id=None):
    """One case of a parametrized test, in the quick tier or else in the slow one."""
    return pytest.param(*values, id=id, marks=() if quick else pytest.mark.slow)


def seeds(count, *, quick, gate_count=None):
    """Parametrize seeds 0 to `count - 1`.

    Those in `quick` are in the quick tier. Of the others, the first `gate_count` (by default all)
    are slow, and the rest are exhaustive.
    """
    return [
        case(seed, quick=seed in quick)
        if seed in quick or gate_count is None or seed < gate_count
        else pytest.param(seed, marks=pytest.mark.exhaustive)
        for seed in range(count)
    ]


def pytest_addoption(parser):
    parser.addoption(
        "--forbid-skips",
        action="store_true",
        help="fail a test that would be skipped, such as for want of real data or PostgreSQL",
    )


def pytest_collection_modifyitems(items):
    """Long tests go first, so that the short ones run while they wait and fill the end."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def pytest_collection_finish():
    """Keep the garbage collector from searching all the imported libraries again and again."""
    # Hypothesis registers its PRNG on first use, and warns if gc cannot see who refers to it.
    find(strategies.booleans(), bool)
    gc.freeze()


def _fail_if_skipped(report, config):
    if config.getoption("forbid_skips") and report.skipped and not hasattr(report, "wasxfail"):
        _file, _line, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"{reason} (--forbid-skips makes this a failure)"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _fail_if_skipped((yield), collector.config)
