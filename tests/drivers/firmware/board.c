/* An Arduino in simavr, with a register-level ADS1115 (or ADS1015) and TMP102 on its I2C bus, and an ADF4351.
 * Its arguments are the ELF file and the processor.
 *
 * Each line on standard input runs it for one slice of time:
 *     <bus: 0 working, 1 no chip, 2 stuck, 3 restart first> <ADC bits> <degrees Celsius, or nan for no sensor>
 *     <drift per second> <hum's peak volts> <its Hz> <share that a conversion keeps of the one before>
 *     <five volts> <ADF4351: 0 missing, 1 working, 2 unable to lock>
 *     <level of pin 6, from a partner> <the pulse on pin 5 that a generator loses> <the one that it doubles>
 *     <volts that input 0 gains for each GHz of a locked ADF4351, or each step of the generator>
 *     <microseconds to run after the last byte> <hex bytes for the UART, or ->
 * and is answered by a line with the hex bytes that the UART sent, and then
 *     <Hz, or 0 for no output> <dBm> <pins that are outputs> <pins that are high> <the generator's step> <seconds>
 * Where the ADF4351 is missing, that generator's "settled" line is on pin 12. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_twi.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CLOCK = 16000000, BYTE_TIME = CLOCK / 11520 + 1, TWCR = 0xBC, TWINT = 0x80 };

static avr_t *avr;
static int bus, bits, synth_state;
static const char *pins; /* port and bit of digital pins 0 to 13 */
static double volts[5], drift, hum, mains, memory, celsius, slope;
static const char *channels; /* of A0 to A4 */
static avr_cycle_count_t last_request;

static double noise(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

static double source_now(void);

/* The hum has a second and a third harmonic, as from a rectifier and a transformer. */
static double input_now(int input) {
    double phase = 2 * M_PI * mains * avr->cycle / CLOCK;
    double pickup = hum * (sin(phase) + 0.3 * sin(2 * phase + 1) + 0.3 * sin(3 * phase + 2));
    return volts[input] * (1 + drift * (avr->cycle - last_request) / CLOCK) + pickup + (input ? 0 : slope * source_now());
}

/* The capacitor behind a multiplexer has no time to charge fully. */
static double sampled(double *held, double input) { return *held = input + memory * (*held - input); }

static void uart_sent(avr_irq_t *irq, uint32_t byte, void *unused) { printf("%02x", byte); }

static void adc_starts(avr_irq_t *irq, uint32_t value, void *unused) {
    static double held;
    avr_adc_mux_t mux = ((union { uint32_t value; avr_adc_mux_t mux; }){.value = value}).mux;
    for (int input = 0; input < 5; input++) { /* simavr takes whole millivolts; noise smooths their steps */
        if (channels[input] != mux.src) continue;
        long millivolts = lround(1000 * sampled(&held, input_now(input)) + noise());
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, channels[input]), millivolts < 0 ? 0 : millivolts);
    }
}

static struct {
    int selected, thermometer, pointer, bytes;
    uint16_t config, incoming, outgoing, result, next_result;
    avr_cycle_count_t done;
    double held;
} ads = {.config = 0x0583};

static void ads_configure(uint16_t value) {
    static const double ranges[] = {6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256};
    static const int rates[] = {8, 16, 32, 64, 128, 250, 475, 860};
    int mux = value >> 12 & 7;
    ads.config = value & 0x7FFF;
    if (!(value & 0x8000) || !(value & 0x100)) return;
    double input = mux >= 4 ? input_now(mux - 4) : input_now(mux < 2 ? 0 : mux - 1) - input_now(mux ? 3 : 1);
    double code = floor(sampled(&ads.held, input) / ranges[value >> 9 & 7] * 32768 + 0.6 * noise());
    ads.next_result = (int16_t)fmax(-32768, fmin(32767, code)) & 0xFFFF << (16 - bits);
    ads.done = avr->cycle + 1.1 * CLOCK / rates[value >> 5 & 7]; /* its clock may be a tenth slow */
}

static uint16_t ads_register(void) {
    int idle = avr->cycle >= ads.done;
    if (idle) ads.result = ads.next_result; /* until then, the previous conversion is read */
    return ads.pointer == 0 ? ads.result : ads.pointer == 1 ? ads.config | idle << 15 : 0;
}

static void i2c_event(avr_irq_t *irq, uint32_t value, void *unused) {
    avr_irq_t *to_master = avr_io_getirq(avr, AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_INPUT);
    avr_twi_msg_t event = ((avr_twi_msg_irq_t){.u.v = value}).u.twi;
    if (event.msg & TWI_COND_STOP) ads.selected = 0;
    if (event.msg & TWI_COND_START) {
        ads.thermometer = event.addr >> 1 == 0x49 && !isnan(celsius);
        ads.selected = ads.thermometer || (bus == 0 && event.addr >> 1 == 0x48);
        ads.bytes = 0;
        ads.outgoing = !ads.thermometer ? ads_register() : ads.pointer ? 0 : 16 * (int)floor(16 * celsius);
        if (ads.selected) avr_raise_irq(to_master, avr_twi_irq_msg(TWI_COND_ACK, event.addr, 1));
    }
    if (ads.selected && event.msg & TWI_COND_WRITE) {
        avr_raise_irq(to_master, avr_twi_irq_msg(TWI_COND_ACK, event.addr, 1));
        if (ads.bytes++ == 0) ads.pointer = event.data & 3;
        ads.incoming = ads.incoming << 8 | event.data;
        if (ads.bytes == 3 && ads.pointer == 1) ads_configure(ads.incoming);
    }
    if (ads.selected && event.msg & TWI_COND_READ)
        avr_raise_irq(to_master, avr_twi_irq_msg(TWI_COND_READ, event.addr, ads.bytes++ ? ads.outgoing : ads.outgoing >> 8));
}

enum { TRIGGER = 5, PARTNER = 6, LE = 10, DATA = 11, LD = 12, CLK = 13 };

static avr_irq_t *pin_irq(int pin) { return avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(pins[2 * pin]), pins[2 * pin + 1] - '0'); }

/* As the data sheet has it, with a 25 MHz reference. Its last user left it running at 2.5 GHz. */
static struct {
    uint32_t shifted, r[6];
    double vco, comparison;
    int halvings;
    avr_cycle_count_t locked_at;
} adf = {.r = {0x320000, 0x8008011, 0x4E42, 0x4B3, 0x8C803C, 0x580005}, .vco = 2.5e9, .comparison = 25e6};

static unsigned field(int number, int lowest, int width) { return adf.r[number] >> lowest & ((1u << width) - 1); }

static int adf_powered(void) { return !field(2, 5, 1) && !field(4, 11, 1); }

static int adf_locked(void) {
    int loop_closed = !field(2, 3, 2) && field(2, 6, 1); /* counters run, the pump is on, and its sign is right */
    int prescaler_fits = field(1, 27, 1) ? field(0, 15, 16) >= 75 : field(0, 15, 16) >= 23 && adf.vco <= 3.6e9;
    int clocks_fit = adf.comparison <= 32e6 && adf.comparison <= 125e3 * field(4, 12, 8) * (field(3, 23, 1) ? 4 : 1);
    int fraction_fits = field(1, 3, 12) >= 2 && field(0, 3, 12) < field(1, 3, 12);
    return synth_state == 1 && adf_powered() && loop_closed && prescaler_fits && clocks_fit && fraction_fits &&
           adf.vco >= 2.2e9 && adf.vco <= 4.4e9 && avr->cycle >= adf.locked_at;
}

/* It starts to move 50 us after a pulse, and takes 1 ms. Its line is high meanwhile. */
static struct {
    int pulses, lost, doubled, step, moving;
} generator;

static double source_now(void) { return synth_state ? adf_locked() * adf.vco / (1 << adf.halvings) / 1e9 : generator.step; }

static void adf_show(void) {
    int mode = field(5, 22, 2);
    avr_raise_irq(pin_irq(LD), synth_state ? mode == 3 || (mode == 1 && adf_locked()) : generator.moving);
}

static avr_cycle_count_t adf_settled(avr_t *avr, avr_cycle_count_t when, void *unused) {
    adf_show();
    return 0;
}

static avr_cycle_count_t generator_moves(avr_t *avr, avr_cycle_count_t when, void *unused) {
    generator.moving = !generator.moving;
    if (!generator.moving) generator.step += 1 + (generator.pulses == generator.doubled);
    adf_show();
    return generator.moving ? when + CLOCK / 1000 : 0;
}

static void generator_pulsed(avr_irq_t *irq, uint32_t high, void *unused) {
    if (!high || irq->value || synth_state || ++generator.pulses == generator.lost) return;
    avr_cycle_timer_register(avr, CLOCK / 20000, generator_moves, NULL);
}

static void adf_clock(avr_irq_t *irq, uint32_t high, void *unused) {
    if (high && !irq->value) adf.shifted = adf.shifted << 1 | (pin_irq(DATA)->value & 1);
}

static void adf_latch(avr_irq_t *irq, uint32_t high, void *unused) {
    int number = adf.shifted & 7;
    if (!high || irq->value || number > 5 || !synth_state) return;
    adf.r[number] = adf.shifted;
    if (number == 0 || !field(2, 13, 1)) adf.halvings = field(4, 20, 3);
    if (number == 0) { /* the modulus and the reference path are double-buffered, and take effect only now */
        adf.comparison = 25e6 * (1 + field(2, 25, 1)) / field(2, 14, 10) / (1 + field(2, 24, 1));
        adf.vco = adf.comparison * (field(0, 15, 16) + (double)field(0, 3, 12) / field(1, 3, 12));
        if (!field(4, 23, 1)) adf.vco *= 1 << adf.halvings;
        adf.locked_at = avr->cycle + CLOCK / 300;
        avr_cycle_timer_register(avr, CLOCK / 300, adf_settled, NULL);
    }
    adf_show();
}

static void print_outputs(void) {
    int muted = !field(4, 5, 1) || (field(4, 10, 1) && !adf_locked()), outputs = 0, highs = 0;
    for (int pin = 2; pin < LE; pin++) {
        avr_ioport_state_t port;
        avr_ioctl(avr, AVR_IOCTL_IOPORT_GETSTATE(pins[2 * pin]), &port);
        outputs |= (port.ddr >> (pins[2 * pin + 1] - '0') & 1) << pin;
        highs |= (port.port >> (pins[2 * pin + 1] - '0') & 1) << pin;
    }
    double hertz = synth_state && adf_powered() ? adf.vco / (1 << adf.halvings) : 0;
    printf(" %.4f %d %d %d", hertz, muted ? -40 : 3 * (int)field(4, 3, 2) - 4, outputs, highs & outputs);
    printf(" %d %.7f\n", generator.step, (double)avr->cycle / CLOCK);
}

/* With a line held low, the controller takes commands and never finishes one. */
static avr_io_write_t working_write;
static void control_write(avr_t *avr, avr_io_addr_t address, uint8_t value, void *twi) {
    if (bus == 2) avr->data[address] = value & ~TWINT;
    else working_write(avr, address, value, twi);
}

static void quiet(avr_t *avr, const int level, const char *format, va_list arguments) {}

int main(int count, char **arguments) {
    static char hex[8193];
    elf_firmware_t firmware = {0};
    uint32_t no_extras = 0;
    alarm(600);
    avr_global_logger_set(quiet);
    if (count != 3 || elf_read_firmware(arguments[1], &firmware)) return 2;
    int mega = !strcmp(arguments[2], "atmega2560"), leonardo = !strcmp(arguments[2], "atmega32u4");
    pins = mega ? "E0E1E4E5G5E3H3H4H5H6B4B5B6B7" : leonardo ? "D2D3D1D0D4C6D7E6B4B5B6B7D6C7" : "D0D1D2D3D4D5D6D7B0B1B2B3B4B5";
    channels = leonardo ? "\7\6\5\4\1" : "\0\1\2\3\4";
    char uart = leonardo ? '1' : '0';
    avr = avr_make_mcu_by_name(arguments[2]);
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = CLOCK;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS(uart), &no_extras);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ(uart), UART_IRQ_OUTPUT), uart_sent, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), adc_starts, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_OUTPUT), i2c_event, NULL);
    avr_irq_register_notify(pin_irq(CLK), adf_clock, NULL);
    avr_irq_register_notify(pin_irq(LE), adf_latch, NULL);
    avr_irq_register_notify(pin_irq(TRIGGER), generator_pulsed, NULL);
    avr_io_t *serial = avr->io_port;
    while (strcmp(serial->kind, "uart") || ((avr_uart_t *)serial)->name != uart) serial = serial->next;
    working_write = avr->io[AVR_DATA_TO_IO(TWCR)].w.c;
    avr->io[AVR_DATA_TO_IO(TWCR)].w.c = control_write;
    puts("ready");
    fflush(stdout);

    int partner, slice;
    while (scanf("%d %d %lf %lf %lf %lf %lf %lf %lf %lf %lf %lf %d %d %d %d %lf %d %8192s", &bus, &bits, &celsius, &drift, &hum,
                 &mains, &memory, volts, volts + 1, volts + 2, volts + 3, volts + 4, &synth_state, &partner,
                 &generator.lost, &generator.doubled, &slope, &slice, hex) == 19) {
        if (bus == 3) avr_reset(avr);
        ((avr_uart_t *)serial)->cycles_per_byte = BYTE_TIME; /* simavr would add a parity bit */
        if (partner >= 0) { /* or simavr lets the pull-up win whenever the port is written */
            int bit = pins[2 * PARTNER + 1] - '0';
            avr_ioport_external_t wire = {.name = pins[2 * PARTNER], .mask = 1 << bit, .value = partner << bit};
            avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL(wire.name), &wire);
            avr_raise_irq(pin_irq(PARTNER), partner);
        }
        adf_show();
        unsigned byte;
        for (char *next = hex;; next += 2) {
            int more = *next != '-' && sscanf(next, "%2x", &byte) == 1;
            if (more) {
                avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ(uart), UART_IRQ_INPUT), byte);
                last_request = avr->cycle;
            }
            for (avr_cycle_count_t end = avr->cycle + (more ? BYTE_TIME : slice * (CLOCK / 1000000)); avr->cycle < end;)
                if (avr_run(avr) >= cpu_Done) return 3;
            if (!more) break;
        }
        print_outputs();
        fflush(stdout);
    }
    return 0;
}
