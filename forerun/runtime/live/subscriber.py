"""Follows a run's telemetry, and counts what did not arrive."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import zmq

from forerun.errors import InputError
from forerun.recording.samples import Samples
from forerun.runtime.live import wire
from forerun.runtime.live.endpoints import DEFAULT_ENDPOINT, connect, full_endpoint
from forerun.runtime.live.registry import find_run, live_runs

_MAX_MESSAGE_BYTES = 96 * 2**20  # the largest plan, in base64
_EVENTS_KEPT = 10_000
_EARLY_BATCHES = 50
_LOOK_SECONDS = 0.1
_ASK_SECONDS = 1.0
# A run sends its status five times a second, whatever its period.
_SILENT_SECONDS = 3.0


class Subscriber:
    """Iterate over it for the samples of one run, as they come. Iterate again for the next run.

    Args:
        endpoint: Where the run publishes. By default your one live run on this machine, or else
            the next that you start.
        timeout: Iteration raises TimeoutError after this many seconds without a message. By
            default it waits for ever for a run to begin, and 10 s for one that has.

    Attributes:
        description: The run's "run" message; empty until there is a run.
        status: Its latest "status" message.
        events: Its events, oldest first.
        received: How many of its samples have arrived.
        missed: How many were published and did not arrive, those before joining included.
        missed_before_joining: That part of `missed`.
        malformed: How many messages were not telemetry, and were dropped.
    """

    def __init__(self, endpoint: str | None = None, *, timeout: float | None = None) -> None:
        self._roams, self._timeout = endpoint is None, timeout
        if endpoint is None:
            endpoint = find_run().telemetry if _local_endpoints() else DEFAULT_ENDPOINT
        self.endpoint = full_endpoint(endpoint)
        self.malformed = 0
        self._early: deque[bytes] = deque(maxlen=_EARLY_BATCHES)
        self._heard = time.monotonic()
        self._looked = self._asked = -math.inf
        self._finished_with: str | None = None
        self._begin({})
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.maxmsgsize, self._socket.reconnect_ivl = _MAX_MESSAGE_BYTES, 50
        for topic in ("run", "events", "status", "samples"):
            self._socket.subscribe(topic)
        try:
            connect(self._socket, self.endpoint)
        except InputError:
            self.close()
            raise

    def _begin(self, description: dict[str, Any]) -> None:
        self.description = description
        self.status: dict[str, Any] = {}
        self.events: list[dict[str, Any]] = []
        self.received = self.missed = self.missed_before_joining = 0
        self._plan_file: dict[str, Any] | None = None
        self._last_tick = -math.inf
        self._events_seen = 0

    @property
    def state(self) -> str:
        """One of "waiting", "running", "silent" and "ended"."""
        if not self.description:
            return "waiting"
        if self.status.get("state") == "ended":
            return "ended"
        return "silent" if time.monotonic() - self._heard > _SILENT_SECONDS else "running"

    def __iter__(self) -> Iterator[Samples]:
        for samples in self._follow():
            if samples is not None:
                yield samples

    def _follow(self) -> Iterator[Samples | None]:
        """One item for each message or pause, until the run ends or another takes its place."""
        following, self._heard = None, time.monotonic()
        while True:
            present = self.description.get("id")
            if following and (present != following or self.state == "ended"):
                self._finished_with = following
                return
            if present != self._finished_with:
                following = present
            samples = self.poll(_LOOK_SECONDS)
            limit = self._timeout or (10 if following else math.inf)
            if (silence := time.monotonic() - self._heard) > limit:
                raise TimeoutError(f"Nothing came from {self.endpoint} for {silence:.0f} s.")
            yield samples

    def pending(self) -> bool:
        """Whether `poll` has something to take without waiting."""
        return bool((self._early and self.description) or self._socket.poll(0))

    def poll(self, seconds: float = 0.0) -> Samples | None:
        """Take one message, waiting so long for it. Return its samples, if it has any."""
        try:
            if self._early and self.description:
                return self._take_samples(self._early.popleft())
            if not self._socket.poll(round(1000 * seconds)):
                self._look_around()
                return None
            topic, payload = self._socket.recv_multipart()
            samples = self._take(topic, payload)
        except ValueError:
            self.malformed += 1
            return None
        self._heard = time.monotonic()
        return samples

    def _take(self, topic: bytes, payload: bytes) -> Samples | None:
        if topic == b"samples":
            return self._take_samples(payload)
        if topic == b"run":
            description = wire.Description.read(payload)
            events = description.pop("events")
            if description["id"] != self.description.get("id"):
                self._begin(description)
            self._take_events(events)
        elif topic == b"events" and self._is_ours(event := wire.Event.read(payload)):
            self._take_events([event])
        elif topic == b"status" and self._is_ours(status := wire.Status.read(payload)):
            self.status = status
            self._count_up_to(status["published"])
        elif topic == b"plan" and self._is_ours(plan := wire.PlanFile.read(payload)):
            self._plan_file = plan
        return None

    def _is_ours(self, message: dict[str, Any]) -> bool:
        if message["run"] != self.description.get("id"):
            self._ask_again("run")
        return message["run"] == self.description.get("id")

    def _take_samples(self, payload: bytes) -> Samples | None:
        if self.description:
            first, samples = wire.read_samples(payload, self.description)
        # A new run's first samples can overtake its description.
        if self.state in ("waiting", "ended") or (first == 0 and self.received):
            self._begin({})
            self._early.append(payload)
            self._ask_again("run")
            return None
        if first < self.received + self.missed or samples.tick[0] <= self._last_tick:
            raise ValueError("these samples are from the past")
        self._count_up_to(first)
        self.received += len(samples)
        self._last_tick = int(samples.tick[-1])
        return samples

    def _count_up_to(self, published: int) -> None:
        self.missed = max(self.missed, published - self.received)
        if not self.received:
            self.missed_before_joining = self.missed

    def _take_events(self, events: list[dict[str, Any]]) -> None:
        if len(events) == 1 and events[0]["seq"] > self._events_seen:
            self._ask_again("run")  # which carries the events that went astray
        known = {event["seq"] for event in self.events}
        self.events += {e["seq"]: e for e in events if e["seq"] not in known}.values()
        self.events.sort(key=lambda event: event["seq"])
        del self.events[:-_EVENTS_KEPT]
        self._events_seen = self.events[-1]["seq"] + 1 if self.events else 0

    def _ask_again(self, topic: str) -> None:
        if time.monotonic() - self._asked > _ASK_SECONDS:
            self._asked = time.monotonic()
            self._socket.subscribe(topic)

    def _look_around(self) -> None:
        """Between runs, move to one that this user has started elsewhere on this machine."""
        if self._roams and self.state != "running":
            if time.monotonic() - self._looked < _LOOK_SECONDS:
                return
            self._looked, live = time.monotonic(), _local_endpoints()
            if live and self.endpoint not in live:
                self._socket.disconnect(self.endpoint)
                self.endpoint = live[0]
                connect(self._socket, self.endpoint)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class PlanSubscriber(Subscriber):
    """Also asks each run for its plan."""

    def __init__(self, endpoint: str | None = None, *, timeout: float | None = None) -> None:
        super().__init__(endpoint, timeout=timeout)
        self._socket.subscribe("plan")
        self._asked = time.monotonic()

    def with_plan(self) -> Iterator[tuple[Samples | None, dict[str, Any] | None]]:
        """Follow one run. Each item has any new samples, and the "plan" message once it is in."""
        for samples in self._follow():
            if self.status and self._plan_file is None:
                self._ask_again("plan")
            yield samples, self._plan_file


def _local_endpoints() -> list[str]:
    with suppress(InputError):  # watching needs no private folder
        return [entry.telemetry for entry in live_runs()]
    return []
