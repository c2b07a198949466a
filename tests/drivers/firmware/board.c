/* An Uno in simavr, with a register-level ADS1115 (or ADS1015) and TMP102 on its I2C bus.
 *
 * Each line on standard input runs it for one slice of time:
 *     <bus: 0 working, 1 no chip, 2 stuck, 3 restart first> <ADC bits> <degrees Celsius, or nan for no sensor>
 *     <drift per second> <four volts> <hex bytes for the UART, or ->
 * and is answered by a line with the hex bytes that the UART sent. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_twi.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CLOCK = 16000000, SLICE = CLOCK / 250, BYTE_TIME = CLOCK / 5000, TWCR = 0xBC, TWINT = 0x80 };

static avr_t *avr;
static int bus, bits;
static double volts[4], drift, celsius;
static avr_cycle_count_t last_request;

static double noise(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

static double input_now(int input) { return volts[input] * (1 + drift * (avr->cycle - last_request) / CLOCK); }

static void uart_sent(avr_irq_t *irq, uint32_t byte, void *unused) { printf("%02x", byte); }

static void adc_starts(avr_irq_t *irq, uint32_t value, void *unused) {
    for (int input = 0; input < 4; input++) { /* simavr takes whole millivolts; noise smooths their steps */
        long millivolts = lround(1000 * input_now(input) + noise());
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, input), millivolts < 0 ? 0 : millivolts);
    }
}

static struct {
    int selected, thermometer, pointer, bytes;
    uint16_t config, incoming, outgoing, result, next_result;
    avr_cycle_count_t done;
} ads = {.config = 0x0583};

static void ads_configure(uint16_t value) {
    static const double ranges[] = {6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256};
    static const int rates[] = {8, 16, 32, 64, 128, 250, 475, 860};
    int mux = value >> 12 & 7;
    ads.config = value & 0x7FFF;
    if (!(value & 0x8000) || !(value & 0x100)) return;
    double input = mux >= 4 ? input_now(mux - 4) : input_now(mux < 2 ? 0 : mux - 1) - input_now(mux ? 3 : 1);
    double code = floor(input / ranges[value >> 9 & 7] * 32768 + 0.6 * noise());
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
    if (count != 2 || elf_read_firmware(arguments[1], &firmware)) return 2;
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = CLOCK;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_extras);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), uart_sent, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), adc_starts, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_TWI_GETIRQ(0), TWI_IRQ_OUTPUT), i2c_event, NULL);
    working_write = avr->io[AVR_DATA_TO_IO(TWCR)].w.c;
    avr->io[AVR_DATA_TO_IO(TWCR)].w.c = control_write;
    puts("ready");
    fflush(stdout);

    while (scanf("%d %d %lf %lf %lf %lf %lf %lf %8192s", &bus, &bits, &celsius, &drift, volts, volts + 1, volts + 2,
                 volts + 3, hex) == 9) {
        if (bus == 3) avr_reset(avr);
        unsigned byte;
        for (char *next = hex;; next += 2) {
            int more = *next != '-' && sscanf(next, "%2x", &byte) == 1;
            if (more) {
                avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), byte);
                last_request = avr->cycle;
            }
            for (avr_cycle_count_t end = avr->cycle + (more ? BYTE_TIME : SLICE); avr->cycle < end;)
                if (avr_run(avr) >= cpu_Done) return 3;
            if (!more) break;
        }
        putchar('\n');
        fflush(stdout);
    }
    return 0;
}
