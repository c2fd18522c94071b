"""Publishes a run on ZeroMQ, as [topic, JSON]."""

import time
from collections import deque
from typing import Any, Self

import zmq
from pydantic_core import to_json

from forerun.errors import InputError
from forerun.recording.samples import Samples
from forerun.runtime.attendant import Attendant, Steerable
from forerun.runtime.events import Event

DEFAULT_ENDPOINT = "tcp://127.0.0.1:9872"  # PlotJuggler's port
PROTOCOL_VERSION = 1

# Messages kept for a subscriber that has stalled: about ten seconds of samples.
_QUEUE = 600
_EVENTS_KEPT = 200
# A subscriber that was there first tries to connect every 100 to 200 ms.
_JOIN_SECONDS = 0.25
_LINGER_MS = 500


def full_endpoint(endpoint: str) -> str:
    """A bare port, or host:port, as a ZeroMQ endpoint. A bare port is on loopback."""
    if endpoint.isdigit():
        return f"tcp://127.0.0.1:{endpoint}"
    endpoint = endpoint if "://" in endpoint else f"tcp://{endpoint}"
    return endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")


class Publisher(Attendant):
    """Binds at once, so that subscribers can join while the run is being prepared.

    With no `endpoint`, it takes the default one, or any free port if another run has that.
    """

    def __init__(self, endpoint: str | None = None) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        self._socket.setsockopt(zmq.SNDHWM, _QUEUE)
        self._socket.setsockopt(zmq.MAXMSGSIZE, 256)  # subscribers send only their topics
        self._topics: set[bytes] = set()
        self._events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self._description: dict[str, Any] = {}
        self._warnings: list[str] = []
        self._sequence = self._overflows = 0
        try:
            self._bind(endpoint)
        except InputError:
            self.close()
            raise
        self._bound_at = time.monotonic()
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _bind(self, endpoint: str | None) -> None:
        wanted = full_endpoint(endpoint or DEFAULT_ENDPOINT)
        try:
            _refuse_live_ipc(wanted)
            self._socket.bind(wanted)
        except zmq.ZMQError as error:
            if endpoint is None:
                self._socket.bind("tcp://127.0.0.1:*")
                taken = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
                self._warnings.append(f"{wanted} was in use, so this run published on {taken}.")
            elif error.errno == zmq.EADDRINUSE:
                raise InputError(
                    f"{wanted} is in use, perhaps by another run. Give --publish another port."
                ) from None
            else:
                raise InputError(
                    f'Cannot publish on "{endpoint}": {zmq.strerror(error.errno or 0)}. '
                    f"An endpoint looks like {DEFAULT_ENDPOINT}."
                ) from None

    def begin(self, run: Steerable) -> None:
        run.description.update(protocol=PROTOCOL_VERSION, endpoint=self.endpoint)
        self._description = run.description
        time.sleep(max(self._bound_at + _JOIN_SECONDS - time.monotonic(), 0))

    def samples(self, samples: Samples) -> None:
        self._greet()
        first, self._sequence = self._sequence, self._sequence + len(samples)
        if len(samples) and any(b"samples".startswith(topic) for topic in self._topics):
            columns: dict[str, Any] = {k: v.tolist() for k, v in samples.columns().items()}
            columns["seq"] = range(first, self._sequence)
            rows = zip(*columns.values(), strict=True)
            self._send(b"samples", [dict(zip(columns, row, strict=True)) for row in rows])

    def event(self, event: Event) -> None:
        self._greet()
        self._events.append(event)
        self._send(b"events", event | {"run": self._description["id"]})

    def status(self, status: dict[str, Any]) -> None:
        self._send(b"status", status | {"published": self._sequence, "overflows": self._overflows})

    def warnings(self) -> list[str]:
        if not self._overflows:
            return self._warnings
        overflow = (
            f"A subscriber fell behind {self._overflows} time(s) and lost messages; the gaps in "
            'its samples\' "seq" count them. The recording is not affected.'
        )
        return [*self._warnings, overflow]

    def _greet(self) -> None:
        """Tell new subscribers what they have joined."""
        joined = False
        for _ in range(100):  # a flood of subscriptions must not hold up the recording
            if not self._socket.poll(0):
                break
            message = self._socket.recv()
            subscribes, topic = message[:1] == b"\x01", message[1:]
            joined |= subscribes and b"run".startswith(topic)
            if b"samples".startswith(topic):
                (self._topics.add if subscribes else self._topics.discard)(topic)
        if joined:
            self._send(b"run", self._description | {"events": list(self._events)})

    def _send(self, topic: bytes, content: Any) -> None:
        frames = [topic, to_json(content, inf_nan_mode="null")]
        # ZeroMQ drops in silence. So first ask it not to, to learn that a queue is full, and
        # then let it, since the subscribers that do keep up must not go without.
        self._socket.setsockopt(zmq.XPUB_NODROP, 1)
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            self._overflows += 1
            self._socket.setsockopt(zmq.XPUB_NODROP, 0)
            self._socket.send_multipart(frames, zmq.NOBLOCK)

    def close(self) -> None:
        self._context.destroy(linger=_LINGER_MS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _refuse_live_ipc(endpoint: str) -> None:
    """ZeroMQ would take over an ipc path that another run is using, or delete a file there."""
    if not endpoint.startswith("ipc://"):
        return
    import socket
    from pathlib import Path

    path = Path(endpoint.removeprefix("ipc://"))
    if path.exists():
        with socket.socket(socket.AF_UNIX) as probe:
            if not path.is_socket() or probe.connect_ex(str(path)) == 0:
                raise zmq.ZMQError(zmq.EADDRINUSE)
