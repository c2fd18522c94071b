/* An empty loop that skips missed ticks, and prints its misses and its median lateness in ns.
 *
 * Usage: empty_loop PERIOD_NS TICKS sleep|warm
 * Both ways ask for SCHED_FIFO. "warm" also pins itself, spins for the last 100 µs, and keeps the
 * core from halting with a SCHED_IDLE thread.
 */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

static long now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000000L + t.tv_nsec;
}

static void *keep_warm(void *unused) {
    sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){0});
    for (;;) __asm__ volatile("");
    return unused;
}

static int ascending(const void *a, const void *b) {
    return (*(const long *)a > *(const long *)b) - (*(const long *)a < *(const long *)b);
}

int main(int count, char **arguments) {
    if (count != 4) return 2;
    long period = atol(arguments[1]), ticks = atol(arguments[2]), ran = 0;
    long *lateness = calloc(ticks, sizeof *lateness), spin = strcmp(arguments[3], "warm") ? 0 : 100000;
    if (spin) {
        cpu_set_t last;
        CPU_ZERO(&last);
        CPU_SET(sysconf(_SC_NPROCESSORS_ONLN) - 1, &last);
        sched_setaffinity(0, sizeof last, &last);
        pthread_t thread;
        pthread_create(&thread, NULL, keep_warm, NULL);
    }
    prctl(PR_SET_TIMERSLACK, 1L);
    mlockall(MCL_CURRENT);
    sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 80});

    long epoch = now() + period;
    for (long tick = 0; tick < ticks; tick++) {
        long deadline = epoch + tick * period, wake = deadline - spin, time = now();
        struct timespec until = {wake / 1000000000, wake % 1000000000};
        if (time < wake) clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
        while ((time = now()) < deadline) {}
        tick += (time - deadline) / period;
        if (tick < ticks) lateness[ran++] = (time - deadline) % period;
    }
    qsort(lateness, ran, sizeof *lateness, ascending);
    printf("%ld %ld\n", ticks - ran, lateness[ran / 2]);
}
