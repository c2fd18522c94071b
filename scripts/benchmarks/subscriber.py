"""A plain subscriber that parses all it gets. It prints the time and size of each batch."""

import json
import sys
import time

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.setsockopt(zmq.RECONNECT_IVL, 20)
socket.connect(sys.argv[1])
socket.subscribe(b"samples")
while True:
    samples = json.loads(socket.recv_multipart()[1])
    print(time.monotonic(), len(samples), flush=True)
