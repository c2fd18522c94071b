// Frames of Forerun's serial protocol: zero, a COBS-stuffed message and its CRC, zero.
// Nothing here depends on the board. See docs/serial-protocol.md.

#pragma once

#include <Arduino.h>

// Below 254, so that one COBS code always reaches the next zero.
const uint8_t MESSAGE_BYTES = 96;
const uint8_t HEADER_BYTES = 3;
const uint8_t CRC_BYTES = 2;

// CRC-16/CCITT-FALSE. Over a message and its own CRC, it comes to 0.
inline uint16_t crc16(const uint8_t *data, uint8_t size) {
  uint16_t crc = 0xFFFF;
  while (size--) {
    crc ^= (uint16_t)*data++ << 8;
    for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? crc << 1 ^ 0x1021 : crc << 1;
  }
  return crc;
}

// Gathers a request, byte by byte.
class Request {
 public:
  // Returns whether `byte` ends a whole message. It stays readable until the next call.
  bool take(uint8_t byte) {
    if (byte == 0) {
      bool whole = !runLeft && count >= HEADER_BYTES + CRC_BYTES && count < MESSAGE_BYTES &&
                   crc16(bytes, count) == 0;
      payloadSize = count - HEADER_BYTES - CRC_BYTES;
      count = runLeft = 0;
      zeroDue = false;
      return whole;
    }
    if (runLeft) {
      runLeft--;
      store(byte);
    } else {
      if (zeroDue) store(0);
      runLeft = byte - 1;
      zeroDue = true;
    }
    return false;
  }

  uint8_t kind() const { return bytes[0]; }
  const uint8_t *sequence() const { return bytes + 1; }
  const uint8_t *payload() const { return bytes + HEADER_BYTES; }
  uint8_t size() const { return payloadSize; }

  // The protocol is little-endian, as the processor is.
  template <typename T>
  T at(uint8_t offset) const {
    T value;
    memcpy(&value, payload() + offset, sizeof value);
    return value;
  }

 private:
  void store(uint8_t byte) {
    if (count < MESSAGE_BYTES) bytes[count++] = byte;
  }

  uint8_t bytes[MESSAGE_BYTES];
  uint8_t count = 0, runLeft = 0, payloadSize = 0;
  bool zeroDue = false;
};

// Builds the reply to a request, and sends it.
class Reply {
 public:
  Reply(uint8_t kind, const Request &request) {
    put(kind);
    put(request.sequence(), 2);
  }

  void put(const void *data, uint8_t size) {
    memcpy(bytes + count, data, size);
    count += size;
  }

  template <typename T>
  void put(T value) {
    put(&value, sizeof value);
  }

  void send() {
    uint16_t crc = crc16(bytes, count);
    put<uint8_t>(crc >> 8);
    put<uint8_t>(crc);
    Serial.write((uint8_t)0);
    for (uint8_t start = 0, end = 0; end <= count; end++) {
      if (end < count && bytes[end]) continue;
      Serial.write((uint8_t)(end - start + 1));
      Serial.write(bytes + start, end - start);
      start = end + 1;
    }
    Serial.write((uint8_t)0);
  }

 private:
  uint8_t bytes[MESSAGE_BYTES];
  uint8_t count = 0;
};
