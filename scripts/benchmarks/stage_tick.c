/* The stage's tick, written by hand for that one experiment: every size is a constant.
 *
 * It does what Forerun's tick does there: a polynomial reference, the lifted player, the nominal
 * model, a PID with anti-windup and one biquad, the guards, the double behind two function
 * pointers, and a row in a ring. tick.py fills the struct and checks that the signals agree.
 */
#include <math.h>
#include <stdint.h>

#define UNROLLED _Pragma("GCC unroll 16")

enum { N = 8, DEGREE = 15, SEGMENTS = 4, WIDTH = 7 };

struct plant {
    double columns[N + 1][N]; /* a, then b */
    double c[N];
    double x[N];
};

struct stage {
    struct plant model, rig;
    double inverse[N][N]; /* by column */
    double frame[N];
    double ends[SEGMENTS], origins[SEGMENTS], inverse_scales[SEGMENTS], degrees[SEGMENTS];
    double coefficients[SEGMENTS][DEGREE + 1];
    double period, cycle;
    double kp, ki, kd, derivative_pole, derivative_gain, b0, b1, b2, a1, a2;
    double error, slope, integral, first, second, u;
    double u_low, u_high, max_step, y_low, y_high, max_error;
    int64_t tick, first_frame, frames, cycle_frames, frame_end, segment;
    int64_t saturated, max_saturated, stop, written, consumed, capacity, next_row;
    const double *changes;
    double *rows;
};

static inline double output(const struct plant *plant) {
    double y = 0;
    UNROLLED for (int i = 0; i < N; i++) y += plant->c[i] * plant->x[i];
    return y;
}

static inline void advance(struct plant *plant, double u) {
    double next[N] = {0};
    UNROLLED for (int j = 0; j < N; j++)
        UNROLLED for (int i = 0; i < N; i++) next[i] += plant->columns[j][i] * plant->x[j];
    UNROLLED for (int i = 0; i < N; i++) plant->x[i] = next[i] + plant->columns[N][i] * u;
}

static int read_double(void *rig, double *y) { return *y = output(rig), 0; }
static int write_double(void *rig, const double *u) { return advance(rig, *u), 0; }
static int (*volatile read_device)(void *, double *) = read_double;
static int (*volatile write_device)(void *, const double *) = write_double;

static inline double reference(struct stage *s) {
    double t = s->tick * s->period;
    if (t < 0) return 0;
    t -= floor((t + 1e-10) / s->cycle) * s->cycle;
    if (s->segment && t < s->ends[s->segment - 1] - 1e-10) s->segment = 0;
    while (t >= s->ends[s->segment] - 1e-10) s->segment++;
    const double *c = s->coefficients[s->segment];
    double x = (t - s->origins[s->segment]) * s->inverse_scales[s->segment];
    if (!s->degrees[s->segment]) return c[0];
    double r = c[DEGREE];
    UNROLLED for (int k = DEGREE - 1; k >= 0; k--) r = r * x + c[k];
    return r;
}

static inline double feedforward(struct stage *s) {
    if (s->tick >= s->frame_end) {
        int64_t row = (s->tick >> 3) - s->first_frame;
        if (row >= s->frames) row = s->frames - s->cycle_frames + (row - s->frames) % s->cycle_frames;
        const double *change = s->changes + row * N;
        double frame[N] = {0};
        UNROLLED for (int j = 0; j < N; j++)
            UNROLLED for (int i = 0; i < N; i++) frame[i] += s->inverse[j][i] * change[j];
        UNROLLED for (int i = 0; i < N; i++) s->frame[i] = frame[i];
        s->frame_end = (s->tick | (N - 1)) + 1;
    }
    return s->frame[s->tick & (N - 1)];
}

void run(struct stage *s, int64_t ticks) {
    for (; ticks > 0 && !__atomic_load_n(&s->stop, __ATOMIC_ACQUIRE); ticks--, s->tick++) {
        double y;
        int fault = read_device(&s->rig, &y) || !(s->y_low <= y && y <= s->y_high);
        double r = reference(s), u_ff = feedforward(s);
        double error = output(&s->model) - y;
        advance(&s->model, u_ff);
        fault |= fabs(r - y) > s->max_error;

        s->slope = s->derivative_pole * s->slope + s->derivative_gain * (error - s->error);
        double increment = s->ki * s->period / 2 * (error + s->error);
        s->integral += increment;
        s->error = error;
        double pid = s->kp * error + s->integral + s->kd * s->slope;
        double u_fb = s->b0 * pid + s->first;
        s->first = s->b1 * pid - s->a1 * u_fb + s->second;
        s->second = s->b2 * pid - s->a2 * u_fb;

        double wanted = u_ff + u_fb, low = s->u - s->max_step, high = s->u + s->max_step;
        low = low > s->u_low ? low : s->u_low;
        high = high < s->u_high ? high : s->u_high;
        s->u = wanted < low ? low : wanted > high ? high : wanted;
        s->saturated = s->u != wanted ? s->saturated + 1 : 0;
        if ((wanted - s->u) * increment > 0) s->integral -= increment;
        if (fault || !isfinite(wanted) || s->saturated > s->max_saturated) s->u = 0, s->stop = 1;
        if (write_device(&s->rig, &s->u)) s->stop = 1;

        if (s->written - __atomic_load_n(&s->consumed, __ATOMIC_ACQUIRE) < s->capacity) {
            double *row = s->rows + s->next_row * WIDTH;
            row[0] = s->tick * s->period, row[1] = 0, row[2] = r, row[3] = y;
            row[4] = s->u, row[5] = u_ff, row[6] = u_fb;
            s->next_row = s->next_row + 1 < s->capacity ? s->next_row + 1 : 0;
            __atomic_store_n(&s->written, s->written + 1, __ATOMIC_RELEASE);
        }
    }
}
