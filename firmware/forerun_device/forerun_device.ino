// A device for Forerun's serial driver: ADC in, PWM out, and safe whenever no host is driving.
// The pins and ranges are in board.h, and the protocol in docs/serial-protocol.md.

#include "board.h"
#include "frames.h"

const uint8_t VERSION = 1;

enum Kind : uint8_t {
  HELLO = 0x01, TICK = 0x02, SAFE = 0x03,
  WELCOME = 0x81, SAMPLE = 0x82, SECURED = 0x83, FAULT = 0xFF,
};

enum Fault : uint8_t {
  NONE, NO_SESSION, SILENCE, BAD_VERSION, BAD_WIDTH, BAD_CHANNEL, BAD_VALUE, BAD_REQUEST,
};

// Where the fields of a HELLO lie.
enum : uint8_t { AT_VERSION, AT_WIDTH, AT_WATCHDOG, AT_INPUTS = 6, AT_READINGS, AT_CHANNELS };

const uint8_t MOST_READINGS = 16;

Request request;
float safe[INPUT_CHANNELS];
uint8_t inputs[INPUT_CHANNELS], inputCount;
uint8_t readings[MOST_READINGS], readingCount;
uint32_t watchdogMicros, heardAt;
bool greeted, driving;
Fault fault = NO_SESSION;  // what a TICK is answered with. Only a HELLO clears it.

void endSession(Fault why) {
  for (uint8_t channel = 0; channel < INPUT_CHANNELS; channel++) writeInput(channel, safe[channel]);
  enableAmplifier(false);
  driving = false;
  fault = why;
}

void refuse(Fault why) {
  Reply reply(FAULT, request);
  reply.put<uint8_t>(why);
  reply.send();
}

Fault checkHello() {
  const uint8_t *hello = request.payload();
  if (request.size() == 0 || hello[AT_VERSION] != VERSION) return BAD_VERSION;
  if (request.size() < AT_CHANNELS) return BAD_REQUEST;
  if (hello[AT_WIDTH] != sizeof(float)) return BAD_WIDTH;
  uint8_t written = hello[AT_INPUTS], read = hello[AT_READINGS];
  if (written > INPUT_CHANNELS || read > MOST_READINGS) return BAD_CHANNEL;
  uint8_t valuesAt = AT_CHANNELS + written + read;
  if (request.size() != valuesAt + written * sizeof(float)) return BAD_REQUEST;
  if (request.at<uint32_t>(AT_WATCHDOG) == 0) return BAD_REQUEST;
  for (uint8_t i = 0; i < written + read; i++) {
    if (hello[AT_CHANNELS + i] >= (i < written ? INPUT_CHANNELS : READING_CHANNELS)) return BAD_CHANNEL;
  }
  for (uint8_t i = 0; i < written; i++) {
    float value = request.at<float>(valuesAt + i * sizeof(float));
    if (!(value >= INPUT_LOW && value <= INPUT_HIGH)) return BAD_VALUE;
  }
  return NONE;
}

void onHello() {
  if (Fault why = checkHello()) {
    endSession(NO_SESSION);
    return refuse(why);
  }
  const uint8_t *hello = request.payload();
  watchdogMicros = request.at<uint32_t>(AT_WATCHDOG);
  inputCount = hello[AT_INPUTS];
  readingCount = hello[AT_READINGS];
  memcpy(inputs, hello + AT_CHANNELS, inputCount);
  memcpy(readings, hello + AT_CHANNELS + inputCount, readingCount);
  Reply reply(WELCOME, request);
  for (uint8_t i = 0; i < inputCount; i++) {
    safe[inputs[i]] = request.at<float>(AT_CHANNELS + inputCount + readingCount + i * sizeof(float));
    reply.put(INPUT_LOW);
    reply.put(INPUT_HIGH);
  }
  greeted = true;
  endSession(NONE);
  reply.put(NAME, sizeof NAME - 1);
  reply.send();
}

void onTick() {
  if (!fault && request.size() != inputCount * sizeof(float)) endSession(BAD_REQUEST);
  for (uint8_t i = 0; i < inputCount && !fault; i++) {
    if (!isfinite(request.at<float>(i * sizeof(float)))) endSession(BAD_VALUE);
  }
  if (fault) return refuse(fault);
  heardAt = micros();
  // Sample first: a reading must not show the input that comes with its own request.
  Reply reply(SAMPLE, request);
  for (uint8_t i = 0; i < readingCount; i++) reply.put(readChannel(readings[i]));
  for (uint8_t i = 0; i < inputCount; i++) writeInput(inputs[i], request.at<float>(i * sizeof(float)));
  enableAmplifier(true);
  driving = true;
  reply.send();
}

void onSafe() {
  endSession(NO_SESSION);
  // After a reset we no longer know the host's safe input, so we cannot say that we hold it.
  if (!greeted) return refuse(NO_SESSION);
  Reply(SECURED, request).send();
}

void setup() {
  for (float &value : safe) value = BOOT_INPUT;
  beginBoard();
  Serial.begin(BAUD);
}

void loop() {
  if (driving && micros() - heardAt > watchdogMicros) endSession(SILENCE);
  // One byte a turn, so that no flood of noise can keep the watchdog from its turn.
  if (!Serial.available() || !request.take(Serial.read())) return;
  if (request.kind() == HELLO) {
    onHello();
  } else if (request.kind() == TICK) {
    onTick();
  } else if (request.kind() == SAFE) {
    onSafe();
  } else if (request.kind() < WELCOME) {  // a reply is only our own echo
    endSession(BAD_REQUEST);
    refuse(fault);
  }
}
