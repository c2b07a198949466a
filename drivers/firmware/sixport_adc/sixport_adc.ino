// sixport-daq serial ADC, protocol 1, for an Arduino Uno, Nano, Mega or Leonardo. MIT licence.
// It reads four detectors on an ADS1115 (I2C address 0x48) or on A0..A3, and can drive a source and a switch.
//
//   request:  <sequence> ID*<CRC>      or   <sequence> READ <ads1115|internal> <range in mV> <samples>*<CRC>
//             <sequence> AVERAGE <ADC> <range> <samples> <dummy read: 0|1> <mains Hz> <periods>*<CRC>
//             <sequence> BURST <ADC> <range> <inputs, like 0011> <count> <interval in us>*<CRC>
//             <sequence> TEMP*<CRC>, for an LM75 or TMP102 at I2C address 0x49
//             <sequence> ANALOG <input> <supply|internal>*<CRC>, for a thermistor or an analogue sensor
//             <sequence> SYNTH [OFF | <R> <INT> <FRAC> <MOD> <log2 of the divider> <power>]*<CRC>, for an ADF4351
//             <sequence> PINS [<mask> <levels>]*<CRC>, for an RF switch
//             <sequence> SWEEP <count> <settling in 0.1 ms> <as for AVERAGE> [<leads: 0|1> <pin out> <pin in>]*<CRC>
//             <its sequence> STEP <index> [<trigger pin> | <as for SYNTH>]*<CRC>, for each point of that sweep
//   point:    <sequence> AT <index> <four sums> <flags>*<CRC>
//   reply:    <sequence> OK ...*<CRC>  or   <sequence> ERR <reason>*<CRC>

#ifndef ARDUINO_ARCH_AVR
#error "This sketch needs a board of the Arduino AVR core, such as an Uno R3, a classic Nano, a Mega or a Leonardo."
#endif

#include <Wire.h>
#include <util/crc16.h>
#include <util/delay.h>

const uint8_t LONGEST_REQUEST = 63;
const uint8_t MOST_WORDS = 13;
const long MOST_SAMPLES = 1024, MOST_PERIODS = 2000;
const long LONGEST_BURST = 256, LONGEST_ORDER = 8, LONGEST_INTERVAL_US = 60000;
const long MOST_LATE_US = 500;  // a fortieth of a mains period

const uint8_t ADS_ADDRESS = 0x48, ADS_RESULT = 0, ADS_CONFIG = 1;
const uint16_t ADS_IDLE = 0x8000;       // written, it starts a conversion
const uint16_t ADS_SETTINGS = 0x41E3;   // against ground, single shot, 860 a second, no comparator
const long ADS_RANGES[] = {6144, 4096, 2048, 1024, 512, 256};  // mV, by the register's code
const int16_t ADS_TOP = 32752;  // where an ADS1015 clips, which many "ADS1115" modules hold
const uint8_t THERMOMETER_ADDRESS = 0x49, THERMOMETER_RESULT = 0;
const unsigned long BUS_TIMEOUT_US = 5000, CONVERSION_TIMEOUT_US = 10000;

const uint8_t ANALOG_SAMPLES = 64;

const uint8_t FIRST_SWITCH_PIN = 2, LAST_SWITCH_PIN = 9;
const uint8_t SYNTH_LE = 10, SYNTH_DATA = 11, SYNTH_LD = 12, SYNTH_CLK = 13;
const unsigned long LOCK_TIMEOUT_MS = 20;
const uint8_t LONGEST_SWEEP = 64, UNLOCKED = 1 << 4;
const unsigned long SWITCHING_TIMEOUT_MS = 200;  // of a generator, after a pulse
const unsigned long SILENCE_MS = 2000;           // after a sweep, until the source is powered down
// The ADF4351's words, less what a request fills in. The low three bits are the register's number.
const uint32_t SYNTH_R1 = 0x08008001;  // prescaler 8/9, phase 1
const uint32_t SYNTH_R2 = 0x00002E42;  // the divider changes with R0; 2.5 mA; positive polarity
const uint32_t SYNTH_R3 = 0x000004B3;  // no fast lock, no resync
const uint32_t SYNTH_R4 = 0x00880404;  // feedback from the VCO; band select at PFD / 128; mute until locked
const uint32_t SYNTH_R5 = 0x00180005;  // reserved bits; LD low
const uint32_t POWER_DOWN = 1UL << 5;                          // in R2
const uint32_t OUTPUT_ON = 1UL << 5, VCO_OFF = 1UL << 11;      // in R4
const uint32_t LD_SHOWS_LOCK = 1UL << 22, LD_HIGH = 3UL << 22;  // in R5

const int8_t NONE = -1;
#if defined(INTERNAL1V1)  // a Mega
const int8_t REFERENCE_1100 = INTERNAL1V1, REFERENCE_2560 = INTERNAL2V56;
#elif defined(__AVR_ATmega32U4__)  // a Leonardo or Micro
const int8_t REFERENCE_1100 = NONE, REFERENCE_2560 = INTERNAL;
#else
const int8_t REFERENCE_1100 = INTERNAL, REFERENCE_2560 = NONE;
#endif

#ifndef HOST  // define it as Serial1 to use the UART of a Leonardo
#define HOST Serial
#endif

// A setting of the ADF4351; or, with `whole` at 0, a pulse on `pin`; or, with both at 0, no change.
struct Step {
  uint16_t whole;
  uint16_t fraction : 12, halvings : 4;
  uint16_t modulus : 12, power : 4;
  uint16_t r : 12, pin : 4;
};

struct Averaging {
  uint16_t samples;
  bool dummyRead;
  unsigned long span;  // microseconds, or 0 for as fast as it goes
};

struct Reading {
  long sums[4];
  uint8_t flags;  // bit n if input n saturated, and UNLOCKED
};

char request[LONGEST_REQUEST + 1];
uint8_t requestLength = 0;
bool overlong = false;
struct {  // the last whole request, split into words
  char *words[MOST_WORDS];
  uint8_t count;       // one more than there is room for, if there are more
  long sequence;
  const char *damage;  // an error, or NULL
  bool unanswered;
} heard;
struct {
  uint16_t sequence;  // 0 when none runs
  uint8_t count, loaded;
  const char *failure;
} sweep;
union {  // an Uno has no room for both
  int16_t codes[LONGEST_BURST];
  Step steps[LONGEST_SWEEP];
} store;
bool synthOn = false;
bool watched = false;  // a sweep has left the source on
unsigned long lastActive = 0;
uint16_t drivenPins = 0;
bool external = false;  // the converter of the present request
int8_t adsRange = 0;
long internalRange = 0;  // mV

void keepUp();
bool sweepGoesOn();

uint16_t checksum(const char *text, uint8_t length, uint16_t crc = 0xFFFF) {
  while (length--) crc = _crc_xmodem_update(crc, *text++);
  return crc;
}

// Codes follow the text. They are sent one by one, as there is no room for so long a line.
void reply(uint16_t sequence, const char *text, const int16_t *codes = NULL, uint16_t count = 0) {
  char line[80];
  uint8_t length = sprintf(line, "%u %s", sequence, text);
  uint16_t crc = checksum(line, length);
  while (count--) {
    HOST.print(line);
    length = sprintf(line, " %d", *codes++);
    crc = checksum(line, length, crc);
  }
  sprintf(line + length, "*%04X\n", crc);
  HOST.print(line);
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

int8_t referenceFor(long millivolts) {
  return millivolts == 5000 ? DEFAULT : millivolts == 2560 ? REFERENCE_2560 : millivolts == 1100 ? REFERENCE_1100 : NONE;
}

void chooseReference(long millivolts) {
  static long current = 0;
  if (millivolts == current) return;
  analogReference(referenceFor(millivolts));
  analogRead(A0);
  for (unsigned long started = millis(); millis() - started <= 20;) keepUp();  // for the capacitor on AREF
  current = millivolts;
}

// False if there is no such converter or range.
bool chooseConverter(const char *name, const char *range) {
  long millivolts = toNumber(range);
  external = strcmp(name, "ads1115") == 0;
  for (adsRange = 5; adsRange >= 0 && ADS_RANGES[adsRange] != millivolts;) adsRange--;
  if (external) return adsRange >= 0;
  internalRange = millivolts;
  return strcmp(name, "internal") == 0 && referenceFor(millivolts) != NONE;
}

bool convert(uint8_t input, int16_t *code) {
  if (external) return convertOnAds(input, adsRange, code);
  *code = analogRead(A0 + input);
  return true;
}

// Returns by how many microseconds that moment had already passed.
long waitUntil(unsigned long moment) {
  long late = micros() - moment;
  while ((long)(micros() - moment) < 0) continue;
  return late;
}

// With a span, the conversions are spread evenly over it. Over whole mains periods, hum then cancels.
// Returns an error, or NULL.
const char *readInputs(const Averaging &averaging, Reading *reading) {
  if (!external) chooseReference(internalRange);
  *reading = Reading();
  unsigned long span = averaging.span;
  uint16_t slots = 4 * averaging.samples, remainder = span ? span % slots : 0, carried = 0;
  unsigned long interval = span ? span / slots : 0, due = micros();
  for (uint16_t slot = 0; slot < slots; slot++) {
    // Unpaced, forwards and then backwards: all four inputs get the same mean time, so a steady drift cancels in their
    // ratios. Paced, forwards only: each input needs even steps.
    uint8_t input = !span && slot & 4 ? 3 - slot % 4 : slot % 4;
    if (span && waitUntil(due) > MOST_LATE_US) return "ERR SLOW";
    due += interval;
    if ((carried += remainder) >= slots) carried -= slots, due++;
    int16_t code;
    // The first conversion still holds some of the previous input's charge.
    if ((averaging.dummyRead && !convert(input, &code)) || !convert(input, &code)) return busFailure("ERR NO_ADC");
    if (external ? code >= ADS_TOP || code == INT16_MIN : code == 1023) reading->flags |= 1 << input;
    reading->sums[input] += code;
    keepUp();
    if (sweep.failure) return sweep.failure;
  }
  for (uint8_t input = 0; input < 4; input++) {
    if (!external && reading->sums[input] == 0) reading->flags |= 1 << input;  // it may be below ground by any amount
  }
  return NULL;
}

// As a sweep's point, unless `index` is NONE.
void replyWithReading(uint16_t sequence, int8_t index, const Reading &reading) {
  char text[60];
  uint8_t length = sprintf(text, index == NONE ? "OK" : "AT %d", index);
  const long *sums = reading.sums;
  sprintf(text + length, " %ld %ld %ld %ld %u", sums[0], sums[1], sums[2], sums[3], reading.flags);
  reply(sequence, text);
}

void readAndReply(uint16_t sequence, const Averaging &averaging) {
  Reading reading;
  if (const char *error = readInputs(averaging, &reading)) return reply(sequence, error);
  replyWithReading(sequence, NONE, reading);
}

// From six words. False if they are wrong.
bool chooseAveraging(char **words, Averaging *averaging) {
  long samples = toNumber(words[2]), dummyRead = toNumber(words[3]);
  long hertz = toNumber(words[4]), periods = toNumber(words[5]);
  bool timed = (hertz == 50 || hertz == 60) && periods >= 1 && periods <= MOST_PERIODS;
  if (samples < 1 || samples > MOST_SAMPLES || dummyRead < 0 || dummyRead > 1) return false;
  *averaging = {(uint16_t)samples, dummyRead == 1, timed ? periods * 1000000UL / hertz : 0};
  return (timed || (hertz == 0 && periods == 0)) && chooseConverter(words[0], words[1]);
}

void commandAverage(uint16_t sequence, char **words, uint8_t count) {
  Averaging averaging;
  if (count != 6 || !chooseAveraging(words, &averaging)) return reply(sequence, "ERR ARGUMENT");
  readAndReply(sequence, averaging);
}

// Single conversions by the board's own clock, which the serial line is too slow and too unsteady to time.
void commandBurst(uint16_t sequence, char **words, uint8_t count) {
  if (count != 5 || !chooseConverter(words[0], words[1])) return reply(sequence, "ERR ARGUMENT");
  long inputs = strlen(words[2]), length = toNumber(words[3]), interval = toNumber(words[4]);
  bool order = inputs >= 1 && inputs <= LONGEST_ORDER && (long)strspn(words[2], "0123") == inputs;
  if (!order || length < 2 || length > LONGEST_BURST || interval < 0 || interval > LONGEST_INTERVAL_US) {
    return reply(sequence, "ERR ARGUMENT");
  }
  if (!external) chooseReference(internalRange);
  int16_t *codes = store.codes;
  unsigned long first = micros(), last = first, due = first;
  const char *input = words[2];
  for (uint16_t index = 0; index < length; index++, due += interval) {
    waitUntil(due);
    last = micros();
    if (!convert(*input - '0', codes + index)) return reply(sequence, busFailure("ERR NO_ADC"));
    if (!*++input) input = words[2];
  }
  char text[16];
  sprintf(text, "OK %lu", last - first);
  reply(sequence, text, codes, length);
}

void replyWithPair(uint16_t sequence, uint16_t first, uint16_t second) {
  char text[16];
  sprintf(text, "OK %u %u", first, second);
  reply(sequence, text);
}

void readAnalog(uint16_t sequence, long input, const char *reference) {
  bool supply = strcmp(reference, "supply") == 0;
  if (input < 0 || !(supply || strcmp(reference, "internal") == 0)) return reply(sequence, "ERR ARGUMENT");
  // SCL is pulled low to clear the bus, which would short a sensor's output.
  if (input > 7 || input >= NUM_ANALOG_INPUTS || A0 + input == SCL) return reply(sequence, "ERR PIN");
  bool onBus = A0 + input == SDA;  // A4 of an Uno
  if (onBus) {
    Wire.end();
    pinMode(SDA, INPUT);
    delay(5);  // for the sensor to recover from the pull-up
  }
  uint16_t millivolts = supply ? 5000 : REFERENCE_1100 != NONE ? 1100 : 2560, sum = 0;
  chooseReference(millivolts);
  analogRead(A0 + input);
  for (uint8_t sample = 0; sample < ANALOG_SAMPLES; sample++) sum += analogRead(A0 + input);
  if (onBus) startBus();
  replyWithPair(sequence, sum, millivolts);
}

// Bit by bit, so that the pins are the same on every board. shiftOut would take half a millisecond a word.
void writeSynth(uint32_t word) {
  volatile uint8_t *data = portOutputRegister(digitalPinToPort(SYNTH_DATA));
  volatile uint8_t *clock = portOutputRegister(digitalPinToPort(SYNTH_CLK));
  uint8_t dataBit = digitalPinToBitMask(SYNTH_DATA), clockBit = digitalPinToBitMask(SYNTH_CLK);
  for (uint8_t left = 32; left; left--, word <<= 1) {
    *data = word & 1UL << 31 ? *data | dataBit : *data & ~dataBit;
    _delay_us(0.5);  // for a slow level shifter
    *clock |= clockBit;
    _delay_us(0.75);
    *clock &= ~clockBit;
  }
  digitalWrite(SYNTH_LE, HIGH);
  digitalWrite(SYNTH_LE, LOW);
}

// Muting alone would leave about -40 dBm in the dark readings.
void stopSynth() {
  pinMode(SYNTH_LE, OUTPUT);
  pinMode(SYNTH_DATA, OUTPUT);
  pinMode(SYNTH_CLK, OUTPUT);
  digitalWrite(SYNTH_CLK, LOW);
  writeSynth(SYNTH_R4 | VCO_OFF);
  writeSynth(SYNTH_R2 | 1UL << 14 | POWER_DOWN);
  synthOn = watched = false;
}

// Its registers cannot be read, but its LD pin can be told what to show.
bool synthListens() {
  writeSynth(SYNTH_R5 | LD_HIGH);
  bool high = digitalRead(SYNTH_LD);
  writeSynth(SYNTH_R5);
  bool low = !digitalRead(SYNTH_LD);
  writeSynth(SYNTH_R5 | LD_SHOWS_LOCK);
  return high && low;
}

// f = reference / R * (INT + FRAC / MOD) / divider, from six words. False if they are wrong.
bool toSetting(char **words, Step *step) {
  long r = toNumber(words[0]), whole = toNumber(words[1]), fraction = toNumber(words[2]);
  long modulus = toNumber(words[3]), halvings = toNumber(words[4]), power = toNumber(words[5]);
  if (r < 1 || r > 1023 || whole < 75 || whole > 65535 || modulus < 2 || modulus > 4095) return false;
  if (fraction < 0 || fraction >= modulus || halvings < 0 || halvings > 6 || power < 0 || power > 3) return false;
  step->r = r, step->whole = whole, step->fraction = fraction;
  step->modulus = modulus, step->halvings = halvings, step->power = power;
  return true;
}

// Writes all registers, or only those that differ from the setting before. False if the chip does not respond.
bool startSynth(const Step &step, const Step *before) {
  if (!before) writeSynth(SYNTH_R5 | LD_SHOWS_LOCK);
  if (!before || step.halvings != before->halvings || step.power != before->power) {
    writeSynth(SYNTH_R4 | (uint32_t)step.halvings << 20 | OUTPUT_ON | step.power << 3);
  }
  if (!before) writeSynth(SYNTH_R3);
  if (!before || step.r != before->r) writeSynth(SYNTH_R2 | (uint32_t)step.r << 14);
  writeSynth(SYNTH_R1 | (uint32_t)step.modulus << 3);
  writeSynth((uint32_t)step.whole << 15 | (uint32_t)step.fraction << 3);
  synthOn = synthListens();
  if (!synthOn) stopSynth();
  delayMicroseconds(200);  // until LD no longer shows the lock before
  return synthOn;
}

// False after the time, or if a sweep is stopped.
bool awaitPin(uint8_t pin, bool level, unsigned long milliseconds) {
  for (unsigned long started = millis(); digitalRead(pin) != level;) {
    if (!sweepGoesOn() || millis() - started > milliseconds) return false;
  }
  return true;
}

void commandSynth(uint16_t sequence, char **words, uint8_t count) {
  if (count == 6) {
    Step step;
    if (!toSetting(words, &step)) return reply(sequence, "ERR ARGUMENT");
    watched = false;
    if (!startSynth(step, NULL)) return reply(sequence, "ERR NO_SYNTH");
    awaitPin(SYNTH_LD, HIGH, LOCK_TIMEOUT_MS);
  } else if (count == 1 && strcmp(words[0], "OFF") == 0) stopSynth();
  else if (count) return reply(sequence, "ERR ARGUMENT");
  replyWithPair(sequence, synthOn, digitalRead(SYNTH_LD));
}

bool isSwitchPin(long pin) { return pin >= FIRST_SWITCH_PIN && pin <= LAST_SWITCH_PIN && pin != SDA && pin != SCL; }

bool isFreePin(long pin) { return isSwitchPin(pin) && !bitRead(drivenPins, pin); }

void commandPins(uint16_t sequence, char **words, uint8_t count) {
  long mask = count == 2 ? toNumber(words[0]) : 0, levels = count == 2 ? toNumber(words[1]) : 0;
  if ((count && count != 2) || mask < 0 || levels < 0 || levels & ~mask) return reply(sequence, "ERR ARGUMENT");
  long usable = 0;
  for (uint8_t pin = FIRST_SWITCH_PIN; pin <= LAST_SWITCH_PIN; pin++) bitWrite(usable, pin, isSwitchPin(pin));
  if (mask & ~usable) return reply(sequence, "ERR PIN");
  for (uint8_t level = LOW; level <= HIGH; level++) {  // low ones first, so that two relays are never on together
    for (uint8_t pin = FIRST_SWITCH_PIN; pin <= LAST_SWITCH_PIN; pin++) {
      if (!bitRead(mask, pin) || bitRead(levels, pin) != level) continue;
      digitalWrite(pin, level);
      pinMode(pin, OUTPUT);
    }
  }
  drivenPins |= mask;
  uint16_t found = 0;  // at the pins themselves, so a short shows
  for (uint8_t pin = FIRST_SWITCH_PIN; pin <= LAST_SWITCH_PIN; pin++) bitWrite(found, pin, digitalRead(pin));
  replyWithPair(sequence, drivenPins, found & drivenPins);
}

// Returns an error, or NULL.
const char *splitRequest() {
  char ending[6];
  if (overlong) return "ERR TOO_LONG";
  if (requestLength < 5) return "ERR CHECKSUM";
  uint8_t length = requestLength - 5;
  sprintf(ending, "*%04X", checksum(request, length));
  if (memcmp(request + length, ending, 5) != 0) return "ERR CHECKSUM";
  request[length] = '\0';
  char *rest = request;
  for (heard.count = 0; rest && heard.count < MOST_WORDS;) heard.words[heard.count++] = strsep(&rest, " ");
  heard.count += rest != NULL;
  heard.sequence = toNumber(heard.words[0]);
  return heard.sequence < 1 || heard.sequence > 65535 ? "ERR SEQUENCE" : NULL;
}

// True if `heard` holds a request that has yet to be answered.
bool hear() {
  for (int received; !heard.unanswered && (received = HOST.read()) >= 0;) {
    if (received == '\r') continue;
    if (received != '\n') {
      if (requestLength < LONGEST_REQUEST) request[requestLength++] = received;
      else overlong = true;
    } else if (requestLength) {
      heard.damage = splitRequest();
      heard.unanswered = true;
      requestLength = 0;
      overlong = false;
    }
  }
  return heard.unanswered;
}

bool heardCommand(const char *name) { return !heard.damage && heard.count >= 2 && strcmp(heard.words[1], name) == 0; }

// Each must be the next of this sweep, so that one which is lost or doubled cannot shift the others.
const char *loadStep(char **words, uint8_t count) {
  bool next = count && toNumber(words[0]) == sweep.loaded && sweep.loaded < sweep.count;
  if (heard.sequence != sweep.sequence || !next) return "ERR ORDER";
  Step step = Step();
  if (count == 2) {
    if (!isFreePin(toNumber(words[1]))) return "ERR PIN";
    step.pin = toNumber(words[1]);
  } else if (count != 1 && !(count == 7 && toSetting(words + 1, &step))) return "ERR ARGUMENT";
  store.steps[sweep.loaded++] = step;
  return NULL;
}

// Takes a sweep's steps as they come. Any other request stops the sweep, and is answered afterwards.
bool sweepGoesOn() {
  while (sweep.sequence && !sweep.failure && hear()) {
    heard.unanswered = !heardCommand("STEP");
    sweep.failure = heard.unanswered ? "ERR STOPPED" : loadStep(heard.words + 2, heard.count - 2);
  }
  return !sweep.failure;
}

// Where time counts. The serial buffer holds 63 bytes, and two conversions on an ADS1115 last for 40.
void keepUp() {
  if (sweep.sequence && HOST.available() >= 16) sweepGoesOn();
}

// Returns an error, or NULL. `out` is 0 unless a second board reads beside this one. Then each tells the other
// on its pin: low while the source moves (the leader) or when it has seen that (the follower), and high for
// "read now" or "I have read". Each edge waits for the other's, so neither board can get ahead.
const char *runSweep(const Averaging &averaging, unsigned long settling, bool leads, uint8_t out, uint8_t in) {
  const unsigned long patience = SILENCE_MS + settling / 1000;
  const Step *tuned = NULL;
  Reading reading;
  for (uint8_t index = 0; index < sweep.count; index++) {
    // Paced conversions have no time to spare for steps, so all must have come.
    for (unsigned long started = millis(); sweep.loaded < (averaging.span ? sweep.count : index + 1);) {
      if (!sweepGoesOn() || millis() - started > SILENCE_MS) return "ERR STOPPED";
    }
    if (out && !leads && !awaitPin(in, LOW, patience)) return "ERR NO_PARTNER";
    if (out) digitalWrite(out, LOW);
    const Step &step = store.steps[index];
    bool settled = step.whole || digitalRead(SYNTH_LD);  // a generator may show that by either level
    if (step.whole) {
      if (!startSynth(step, tuned)) return "ERR NO_SYNTH";
      tuned = &step;
    } else if (step.pin) {
      pinMode(step.pin, OUTPUT);
      digitalWrite(step.pin, HIGH);
      delayMicroseconds(10);
      digitalWrite(step.pin, LOW);
      for (unsigned long started = millis(); digitalRead(SYNTH_LD) == settled; keepUp()) {
        if (sweep.failure || millis() - started > LOCK_TIMEOUT_MS) return "ERR NO_STEP";
      }
    }
    if (index) replyWithReading(sweep.sequence, index - 1, reading);  // while the source is on its way
    if (step.pin && !awaitPin(SYNTH_LD, settled, SWITCHING_TIMEOUT_MS)) return "ERR NO_STEP";
    bool locked = !tuned || awaitPin(SYNTH_LD, HIGH, LOCK_TIMEOUT_MS);
    if (settling && (step.whole || step.pin || !index)) {
      for (unsigned long started = micros(); micros() - started < settling && sweepGoesOn();) continue;
    }
    if (out && !awaitPin(in, !leads, patience)) return "ERR NO_PARTNER";
    if (out && leads) digitalWrite(out, HIGH);
    locked &= !tuned || digitalRead(SYNTH_LD);
    if (const char *error = readInputs(averaging, &reading)) return error;
    if (out) digitalWrite(out, HIGH);
    if (out && leads && !awaitPin(in, HIGH, patience)) return "ERR NO_PARTNER";
    if (tuned && !(locked && digitalRead(SYNTH_LD))) reading.flags |= UNLOCKED;
  }
  replyWithReading(sweep.sequence, sweep.count - 1, reading);
  return NULL;
}

void commandSweep(uint16_t sequence, char **words, uint8_t count) {
  Averaging averaging;
  bool paired = count == 11;
  if ((count != 8 && !paired) || !chooseAveraging(words + 2, &averaging)) return reply(sequence, "ERR ARGUMENT");
  long steps = toNumber(words[0]), settling = toNumber(words[1]), leads = paired ? toNumber(words[8]) : 1;
  long out = paired ? toNumber(words[9]) : 0, in = paired ? toNumber(words[10]) : 0;
  if (steps < 1 || steps > LONGEST_SWEEP || settling < 0 || leads < 0 || leads > 1) return reply(sequence, "ERR ARGUMENT");
  if (paired) {
    if (!isFreePin(out) || !isFreePin(in) || out == in) return reply(sequence, "ERR PIN");
    pinMode(in, INPUT_PULLUP);
    digitalWrite(out, HIGH);
    pinMode(out, OUTPUT);
  }
  sweep = {sequence, (uint8_t)steps, 0, NULL};
  const char *error = runSweep(averaging, 100 * settling, leads, out, in);
  if (sweep.failure) error = sweep.failure;  // it came first
  sweep = {0, 0, 0, NULL};
  if (paired) pinMode(out, INPUT_PULLUP);
  if (error) stopSynth();
  watched = synthOn;
  reply(sequence, error ? error : "OK");
}

void answer() {
  heard.unanswered = false;
  if (heard.damage) return reply(0, heard.damage);
  uint16_t sequence = heard.sequence;
  char **words = heard.words + 2;
  uint8_t count = heard.count - 2;
  if (heardCommand("STEP")) return;  // of a sweep that has failed, and has said so
  if (heardCommand("ID") && !count) return reply(sequence, "OK sixport-adc 1 arduino");
  if (heardCommand("TEMP") && !count) return readTemperature(sequence);
  if (heardCommand("SYNTH")) return commandSynth(sequence, words, count);
  if (heardCommand("PINS")) return commandPins(sequence, words, count);
  if (heardCommand("AVERAGE")) return commandAverage(sequence, words, count);
  if (heardCommand("BURST")) return commandBurst(sequence, words, count);
  if (heardCommand("SWEEP")) return commandSweep(sequence, words, count);
  bool analog = heardCommand("ANALOG");
  if (!analog && !heardCommand("READ")) return reply(sequence, "ERR COMMAND");
  if (count != (analog ? 2 : 3)) return reply(sequence, "ERR ARGUMENT");
  if (analog) return readAnalog(sequence, toNumber(words[0]), words[1]);
  long samples = toNumber(words[2]);
  if (samples < 1 || samples > MOST_SAMPLES || !chooseConverter(words[0], words[1])) return reply(sequence, "ERR ARGUMENT");
  readAndReply(sequence, {(uint16_t)samples, !external, 0});
}

void setup() {
  stopSynth();  // the chip keeps running through a restart of the board
  HOST.begin(115200);
  startBus();
  reply(0, "BOOT sixport-adc 1");
}

void loop() {
  if (hear()) {
    bool sound = !heard.damage;  // a loose wire may pick up noise
    Wire.clearWireTimeoutFlag();
    answer();
    if (sound) lastActive = millis();
  }
  if (watched && millis() - lastActive > SILENCE_MS) stopSynth();
}
