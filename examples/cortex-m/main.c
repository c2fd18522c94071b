/* Runs a generated controller from the SysTick interrupt.
 *
 * The UART stands in for the converters: each tick receives the readings as raw doubles, and sends
 * the input, the status and the step's duration. On a rig, replace `receive` and `send`.
 */
#include "board.h"
#include "controller.h"

static forerun_state state;

static void receive(void *bytes, uint32_t count) {
    for (uint8_t *next = bytes; count--; next++) *next = uart_receive();
}

static void send(const void *bytes, uint32_t count) {
    for (const uint8_t *next = bytes; count--; next++) uart_send(*next);
}

void on_tick(void) {
    /* SysTick counts 24 bits, so a long period takes several interrupts. */
    static uint32_t skipped;
    if (++skipped < INTERRUPTS_PER(FORERUN_PERIOD)) return;
    skipped = 0;

    double y[FORERUN_READINGS], u[FORERUN_INPUTS];
    receive(y, sizeof y);
    const uint32_t before = clock_counts();
    const int32_t status = forerun_step(&state, y, u);
    const uint32_t duration = clock_counts() - before;
    send(u, sizeof u);
    send(&status, sizeof status);
    send(&duration, sizeof duration);
}

int main(void) {
    start_board();
    forerun_init(&state);
    send(forerun_safe_input, sizeof forerun_safe_input);
    start_ticks((uint32_t)(FORERUN_PERIOD * CLOCK_HZ / INTERRUPTS_PER(FORERUN_PERIOD) + 0.5));
    for (;;) __asm__ volatile("wfi");
}
