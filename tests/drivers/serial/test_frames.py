import ctypes
import random
import re
import struct
from pathlib import Path

import pytest

from forerun.drivers.serial import protocol
from forerun.drivers.serial.protocol import Hello, Message, decode, encode, frame_bytes

DOCS = Path(__file__).parents[3] / "docs" / "serial-protocol.md"


def crc_by_bits(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = ctypes.c_uint16(crc << 1 ^ (0x1021 if crc & 0x8000 else 0)).value
    return crc


def test_the_documented_frame_is_what_is_sent():
    assert crc_by_bits(b"123456789") == 0x29B1  # the catalogue's check value
    crc = crc_by_bits(bytes.fromhex("02 0100 0000803f")).to_bytes(2, "big")
    by_hand = bytes.fromhex("00 030201 01 01 05803f") + crc + b"\0"
    documented = bytes.fromhex(re.search(r"value 1.0 is `(.*)`", DOCS.read_text())[1])
    assert encode(Message(protocol.TICK, 1, struct.pack("<f", 1))) == by_hand == documented


@pytest.mark.parametrize("zeros", [0, 0.01, 0.5])
def test_any_message_comes_back_and_has_zeros_only_at_its_ends(zeros):
    rng = random.Random(1)
    for size in [*range(10), *range(245, 260), *range(500, 512)]:
        payload = bytes(0 if rng.random() < zeros else rng.randrange(1, 256) for _ in range(size))
        message = Message(protocol.SAMPLE, rng.randrange(2**16), payload)
        frame = encode(message)
        assert frame.count(0) == 2 and len(frame) <= frame_bytes(size)
        assert decode(frame[1:-1]) == message


def test_no_flipped_bit_or_lost_byte_passes():
    stuffed = encode(Message(protocol.SAMPLE, 300, struct.pack("<2f", 1.0, -0.3)))[1:-1]
    for at in range(len(stuffed)):
        damaged = [bytes([stuffed[at] ^ 1 << bit]) for bit in range(8)] + [b""]
        for byte in damaged:
            pieces = (stuffed[:at] + byte + stuffed[at + 1 :]).split(b"\0")
            assert not any(map(decode, pieces))


def test_hello_is_laid_out_as_documented():
    packed = Hello(4, 0.25, [1], [0, 5], [0.5]).pack()
    assert packed == bytes.fromhex("01 04 90d00300 01 02 01 0005 0000003f")
