/* friction.py in C. Build it with
 *
 *     cc -O2 -shared -fPIC -o friction.so friction.c -lm
 *
 * and set [feedback.law] file = "friction.so".
 */

#include <math.h>
#include <stdint.h>

int32_t law(double t, const double *r, const double *y, const double *u_ff, double *u_fb,
            const double *parameters, double *states)
{
    double friction = parameters[0], smoothing_speed = parameters[1];
    if (t > states[0]) {
        double speed = (r[0] - states[1]) / (t - states[0]);
        u_fb[0] += friction * tanh(speed / smoothing_speed);
    }
    states[0] = t;
    states[1] = r[0];
    return 0; /* anything else trips the run */
}
