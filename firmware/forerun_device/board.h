// The pins of an Arduino Uno or Mega 2560, in volts at the plant. Edit this file for your rig.
//
// The pins work between 0 and 5 V. The ranges below assume stages that shift them to and from
// ±5 V, and a low-pass filter after each PWM pin. Wired directly, set each LOW to 0.

#pragma once

#include <Arduino.h>

const char NAME[] = "Forerun Arduino";
const uint32_t BAUD = 115200;  // a 16 MHz board also does 500000, 1000000 and 2000000 exactly

// Channels that drive the plant: PWM on pins 9 and 10 of an Uno, or 11 and 12 of a Mega.
const uint8_t INPUT_CHANNELS = 2;
const float INPUT_LOW = -5.0, INPUT_HIGH = 5.0;
const float BOOT_INPUT = 0.0;  // held from power-up until a host names its own safe input

// Channels that read the plant: A0 to A5.
const uint8_t READING_CHANNELS = 6;
const float READING_LOW = -5.0, READING_HIGH = 5.0;

// High only while a host is driving. Every pin floats during a reset and in the bootloader, so
// pull this one down, and let it switch the amplifier.
const uint8_t ENABLE_PIN = 7;

const uint16_t PWM_STEPS = 1000;  // 8 kHz, where analogWrite has 255 steps at 490 Hz

inline void writeInput(uint8_t channel, float value) {
  float share = (value - INPUT_LOW) / (INPUT_HIGH - INPUT_LOW);
  uint16_t steps = constrain(share, 0.0, 1.0) * PWM_STEPS + 0.5;
  (channel == 0 ? OCR1A : OCR1B) = steps;
}

inline float readChannel(uint8_t channel) {
  return READING_LOW + (READING_HIGH - READING_LOW) / 1024 * (analogRead(A0 + channel) + 0.5);
}

inline void enableAmplifier(bool on) { digitalWrite(ENABLE_PIN, on); }

inline void beginBoard() {
  enableAmplifier(false);
  pinMode(ENABLE_PIN, OUTPUT);
  // Timer 1 in phase-correct mode 10, which reaches both 0 and 100%, with no prescaler.
  TCCR1A = _BV(COM1A1) | _BV(COM1B1) | _BV(WGM11);
  TCCR1B = _BV(WGM13) | _BV(CS10);
  ICR1 = PWM_STEPS;
  for (uint8_t channel = 0; channel < INPUT_CHANNELS; channel++) writeInput(channel, BOOT_INPUT);
  delayMicroseconds(250);  // the timer takes a new duty at the end of its cycle
#if defined(__AVR_ATmega2560__) || defined(__AVR_ATmega1280__)
  pinMode(11, OUTPUT);
  pinMode(12, OUTPUT);
#else
  pinMode(9, OUTPUT);
  pinMode(10, OUTPUT);
#endif
}
