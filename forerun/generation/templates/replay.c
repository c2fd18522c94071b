/* replay READINGS RESULTS: steps the controller once for each row of doubles in READINGS, and writes
   a row of u and the status for each. */
#include <stdio.h>

#include "controller.c"

int main(int count, char **arguments) {
    static forerun_state state;
    double y[FORERUN_READINGS], row[FORERUN_INPUTS + 1];
    FILE *readings = count == 3 ? fopen(arguments[1], "rb") : NULL;
    FILE *results = readings ? fopen(arguments[2], "wb") : NULL;
    if (!results) return 2;
    forerun_init(&state);
    while (fread(y, sizeof y, 1, readings) == 1) {
        row[FORERUN_INPUTS] = forerun_step(&state, y, row);
        if (fwrite(row, sizeof row, 1, results) != 1) return 1;
    }
    return fclose(readings) || fclose(results);
}
