/* Runs the controller against a device of drivers/interface.py. */
#include "controller.c"

typedef int32_t (*transfer)(void *device, int64_t count, double *values);

/* Writes a row of the reference and the outputs for each tick until a stop, and returns how many. */
int64_t close_loop(transfer read, transfer write, void *device, int64_t most_ticks, double *rows) {
    static forerun_state state;
    double y[FORERUN_READINGS], u[FORERUN_INPUTS];
    int64_t count = 0;
    forerun_init(&state);
    for (; count < most_ticks; count++, rows += 2 * FORERUN_OUTPUTS) {
        if (read(device, count, y) || forerun_step(&state, y, u) || state.cause) break;
        if (write(device, count, u)) break;
        copy(state.r, rows, FORERUN_OUTPUTS);
        copy(y, rows + FORERUN_OUTPUTS, FORERUN_OUTPUTS);
    }
    return count;
}
