#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)

enum { UART_SENDING = 1, UART_RECEIVED = 2 };

void start_board(void) {
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    UART_DIVIDER = 16;
    UART_CONTROL = 3; /* send and receive */
    (void)UART_DATA;  /* QEMU's UART takes no input until it has been read once */
}

void start_ticks(uint32_t counts) {
    SYSTICK_RELOAD = counts - 1;
    SYSTICK_VALUE = 0;
    SYSTICK_CONTROL = 7; /* count the processor's clock, and interrupt */
}

uint32_t clock_counts(void) { return ~TIMER_VALUE; }

uint8_t uart_receive(void) {
    while (!(UART_STATE & UART_RECEIVED)) continue;
    return (uint8_t)UART_DATA;
}

void uart_send(uint8_t byte) {
    while (UART_STATE & UART_SENDING) continue;
    UART_DATA = byte;
}

/* From board.ld. */
extern uint32_t data_image[], data_start[], data_end[], zeros_start[], zeros_end[], stack_top[];
int main(void);

void on_reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    for (uint32_t *from = data_image, *to = data_start; to < data_end;) *to++ = *from++;
    for (uint32_t *to = zeros_start; to < zeros_end;) *to++ = 0;
    main();
}

/* On a rig, disable the amplifier here. */
static void on_fault(void) {
    for (;;) continue;
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[15])(void);
} vectors = {stack_top, {on_reset, on_fault, on_fault, on_fault, on_fault, on_fault, [14] = on_tick}};
