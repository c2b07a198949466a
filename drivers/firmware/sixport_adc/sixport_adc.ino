// sixport-daq serial ADC, protocol 1, for an Arduino Uno or Nano. MIT licence.
// It reads four detectors on an ADS1115 (I2C address 0x48) or on A0..A3, and keeps no state between requests.
//
//   request:  <sequence> ID*<CRC>      or   <sequence> READ <ads1115|internal> <range in mV> <samples>*<CRC>
//             <sequence> TEMP*<CRC>, for an LM75 or TMP102 at I2C address 0x49
//   reply:    <sequence> OK ...*<CRC>  or   <sequence> ERR <reason>*<CRC>

#ifndef ARDUINO_ARCH_AVR
#error "This sketch needs a board of the Arduino AVR core, such as an Uno R3 or a classic Nano."
#endif

#include <Wire.h>
#include <util/crc16.h>

const uint8_t LONGEST_REQUEST = 63;
const uint8_t MOST_WORDS = 5;
const long MOST_SAMPLES = 1024;

const uint8_t ADS_ADDRESS = 0x48, ADS_RESULT = 0, ADS_CONFIG = 1;
const uint16_t ADS_IDLE = 0x8000;       // written, it starts a conversion
const uint16_t ADS_SETTINGS = 0x41E3;   // against ground, single shot, 860 a second, no comparator
const long ADS_RANGES[] = {6144, 4096, 2048, 1024, 512, 256};  // mV, by the register's code
const int16_t ADS_TOP = 32752;  // where an ADS1015 clips, which many "ADS1115" modules hold
const uint8_t THERMOMETER_ADDRESS = 0x49, THERMOMETER_RESULT = 0;
const unsigned long BUS_TIMEOUT_US = 5000, CONVERSION_TIMEOUT_US = 10000;

#if defined(INTERNAL1V1)  // a Mega
#define LOW_REFERENCE INTERNAL1V1
#else
#define LOW_REFERENCE INTERNAL
#endif
#if defined(__AVR_ATmega32U4__)  // on a Leonardo or Micro, INTERNAL is 2.56 V
const bool HAS_1100_MV = false;
#else
const bool HAS_1100_MV = true;
#endif

char request[LONGEST_REQUEST + 1];
uint8_t requestLength = 0;
bool overlong = false;

uint16_t checksum(const char *text, uint8_t length) {
  uint16_t crc = 0xFFFF;
  while (length--) crc = _crc_xmodem_update(crc, *text++);
  return crc;
}

void reply(uint16_t sequence, const char *text) {
  char line[72];
  uint8_t length = sprintf(line, "%u %s", sequence, text);
  sprintf(line + length, "*%04X\n", checksum(line, length));
  Serial.print(line);
}

// -1 unless the word is one to five digits.
long toNumber(const char *word) {
  size_t length = strlen(word);
  return length >= 1 && length <= 5 && strspn(word, "0123456789") == length ? atol(word) : -1;
}

void startBus() {
  // A chip that was cut off in the middle of a byte holds SDA low until it has been clocked to the end.
  pinMode(SDA, INPUT_PULLUP);
  for (uint8_t pulse = 0; pulse < 9; pulse++) {
    digitalWrite(SCL, LOW);
    pinMode(SCL, OUTPUT);
    delayMicroseconds(5);
    pinMode(SCL, INPUT_PULLUP);
    delayMicroseconds(5);
  }
  Wire.begin();
  Wire.setClock(400000);
  Wire.setWireTimeout(BUS_TIMEOUT_US, false);
}

bool readRegister(uint8_t chip, uint8_t address, uint16_t *value) {
  Wire.beginTransmission(chip);
  Wire.write(address);
  if (Wire.endTransmission() != 0 || Wire.requestFrom(chip, (uint8_t)2) != 2) return false;
  *value = (uint16_t)Wire.read() << 8;
  *value |= Wire.read();
  return true;
}

bool convertOnAds(uint8_t input, uint8_t rangeCode, int16_t *code) {
  uint16_t wanted = ADS_IDLE | ADS_SETTINGS | (uint16_t)input << 12 | (uint16_t)rangeCode << 9, config = 0;
  Wire.beginTransmission(ADS_ADDRESS);
  Wire.write(ADS_CONFIG);
  Wire.write(highByte(wanted));
  Wire.write(lowByte(wanted));
  if (Wire.endTransmission() != 0) return false;
  unsigned long started = micros();
  delayMicroseconds(1000);  // a quiet bus during most of the conversion
  // Waiting for the whole setting, not just the idle bit, also catches a chip that has restarted.
  while (config != wanted) {
    if (!readRegister(ADS_ADDRESS, ADS_CONFIG, &config) || micros() - started > CONVERSION_TIMEOUT_US) return false;
  }
  return readRegister(ADS_ADDRESS, ADS_RESULT, (uint16_t *)code);
}

const char *busFailure(const char *ifMissing) {
  bool stuck = Wire.getWireTimeoutFlag();
  Wire.end();
  startBus();
  return stuck ? "ERR BUS" : ifMissing;
}

void readTemperature(uint16_t sequence) {
  int16_t code;
  if (!readRegister(THERMOMETER_ADDRESS, THERMOMETER_RESULT, (uint16_t *)&code)) {
    return reply(sequence, busFailure("ERR NO_THERMOMETER"));
  }
  char text[12];
  sprintf(text, "OK %d", code);
  reply(sequence, text);
}

void chooseReference(long millivolts) {
  static long current = 0;
  if (millivolts == current) return;
  analogReference(millivolts == 1100 ? LOW_REFERENCE : DEFAULT);
  analogRead(A0);
  delay(20);  // for the capacitor on AREF
  current = millivolts;
}

int16_t convertOnChip(uint8_t input) {
  analogRead(A0 + input);  // the first one still holds some of the previous input's charge
  return analogRead(A0 + input);
}

void readInputs(uint16_t sequence, const char *converter, long millivolts, long samples) {
  bool external = strcmp(converter, "ads1115") == 0;
  int8_t rangeCode = 5;
  while (rangeCode >= 0 && ADS_RANGES[rangeCode] != millivolts) rangeCode--;
  bool onChip = strcmp(converter, "internal") == 0 && (millivolts == 5000 || (millivolts == 1100 && HAS_1100_MV));
  bool known = external ? rangeCode >= 0 : onChip;
  if (!known || samples < 1 || samples > MOST_SAMPLES) return reply(sequence, "ERR ARGUMENT");
  if (!external) chooseReference(millivolts);

  long sums[4] = {0, 0, 0, 0};
  uint8_t saturated = 0;
  for (long sample = 0; sample < samples; sample++) {
    for (uint8_t step = 0; step < 4; step++) {
      // Forwards, then backwards: all four inputs get the same mean time, so a steady drift cancels in their ratios.
      uint8_t input = sample % 2 ? 3 - step : step;
      int16_t code;
      if (!external) code = convertOnChip(input);
      else if (!convertOnAds(input, rangeCode, &code)) return reply(sequence, busFailure("ERR NO_ADC"));
      if (external ? code >= ADS_TOP || code == INT16_MIN : code == 1023) saturated |= 1 << input;
      sums[input] += code;
    }
  }
  for (uint8_t input = 0; input < 4; input++) {
    if (!external && sums[input] == 0) saturated |= 1 << input;  // it may be below ground by any amount
  }
  char text[56];
  sprintf(text, "OK %ld %ld %ld %ld %u", sums[0], sums[1], sums[2], sums[3], saturated);
  reply(sequence, text);
}

void answer() {
  char ending[6];
  if (requestLength < 5) return reply(0, "ERR CHECKSUM");
  uint8_t length = requestLength - 5;
  sprintf(ending, "*%04X", checksum(request, length));
  if (memcmp(request + length, ending, 5) != 0) return reply(0, "ERR CHECKSUM");
  request[length] = '\0';

  char *words[MOST_WORDS], *rest = request;
  uint8_t count = 0;
  while (rest && count < MOST_WORDS) words[count++] = strsep(&rest, " ");
  long sequence = toNumber(words[0]);
  if (sequence < 1 || sequence > 65535) return reply(0, "ERR SEQUENCE");
  if (count == 2 && strcmp(words[1], "ID") == 0) return reply(sequence, "OK sixport-adc 1 arduino");
  if (count == 2 && strcmp(words[1], "TEMP") == 0) return readTemperature(sequence);
  if (count < 2 || strcmp(words[1], "READ") != 0) return reply(sequence, "ERR COMMAND");
  if (count < MOST_WORDS || rest) return reply(sequence, "ERR ARGUMENT");
  readInputs(sequence, words[2], toNumber(words[3]), toNumber(words[4]));
}

void setup() {
  Serial.begin(115200);
  startBus();
  reply(0, "BOOT sixport-adc 1");
}

void loop() {
  int received = Serial.read();
  if (received < 0 || received == '\r') return;
  if (received != '\n') {
    if (requestLength < LONGEST_REQUEST) request[requestLength++] = received;
    else overlong = true;
    return;
  }
  Wire.clearWireTimeoutFlag();
  if (overlong) reply(0, "ERR TOO_LONG");
  else if (requestLength) answer();
  requestLength = 0;
  overlong = false;
}
