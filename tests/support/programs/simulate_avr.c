/* Runs a program on an ATmega2560 at 16 MHz, and prints what it sends. The arguments are the program and the most
 * lines to wait for. Every analog pin has 0.7 V, which is 20 degrees to a TMP36. */
#include <stdio.h>
#include <stdlib.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

static void print_byte(avr_irq_t *source, uint32_t byte, void *lines_left)
{
    putchar((int)byte);
    *(int *)lines_left -= byte == '\n';
}

int main(int count, char **words)
{
    static elf_firmware_t firmware;
    int lines_left = atoi(words[2]), state = cpu_Running;
    uint32_t no_flags = 0;
    avr_t *avr = avr_make_mcu_by_name("atmega2560");
    if (elf_read_firmware(words[1], &firmware) != 0) return 1;
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = 16000000;
    avr->aref = 3300;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), print_byte, &lines_left);
    for (int pin = 0; pin < 4; ++pin) avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0 + pin), 700);
    while (lines_left > 0 && state == cpu_Running && avr->cycle < 2000000000) state = avr_run(avr);
    if (lines_left > 0) printf("stopped at %#x\n", avr->pc);
    return lines_left > 0;
}
