"""Live runs with endpoints and a registry of their own.

A test module takes these with `pytest_plugins = ["tests.live_fixtures"]`.
"""

from contextlib import ExitStack

import pytest

from forerun.runtime.live.subscriber import Subscriber
from tests.live import StandIn


@pytest.fixture
def stand_in(registry):
    with ExitStack() as cleanup:

        def start(*arguments, **options):
            run = StandIn(*arguments, **options)
            cleanup.callback(run.close)
            return run

        yield start


@pytest.fixture
def subscribe(registry):
    with ExitStack() as cleanup:
        yield lambda *a, kind=Subscriber, **k: cleanup.enter_context(kind(*a, **k))
