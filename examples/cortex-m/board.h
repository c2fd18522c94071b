/* Arm's MPS2 board, with a Cortex-M4 (AN386) or a Cortex-M7 (AN500). */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

#define CLOCK_HZ 25000000
#define INTERRUPTS_PER(seconds) ((uint32_t)((seconds) * CLOCK_HZ / 0x1000000) + 1)

void start_board(void);
/* Call `on_tick` every so many counts of the clock. */
void start_ticks(uint32_t counts);
void on_tick(void);
uint32_t clock_counts(void);
uint8_t uart_receive(void);
void uart_send(uint8_t byte);

#endif
