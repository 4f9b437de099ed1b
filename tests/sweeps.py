"""Divide the cases of an end-to-end sweep between `make test` and `make test-all`."""

import pytest


def slow_except(cases, *quick):
    """Parameters for pytest, of which all but the ``quick`` ones are marked slow."""
    assert set(quick) <= set(cases)
    return [pytest.param(each, marks=() if each in quick else pytest.mark.slow) for each in cases]
