/* Times each call from C, as DAQP times its own: one clock reading before, and one after. Each function
 * returns the largest status or error code that it met. */
#include "timing.h"

static int worse(int one, int other) { return one > other ? one : other; }

/* `reset`, if given, runs before each solve, off the clock. `differentiate`, if given, is timed in its place. */
EXPORT int time_solves(void *workspace, solver solve, resetter reset, differentiator differentiate, int steps, int nx,
                       int nu, double *states, double *references, double *actions, double *gradient, double *seconds)
{
    int worst = 0;
    for (int step = 0; step < steps; ++step) {
        if (reset) reset(workspace);
        struct timespec start = now();
        int status = solve(workspace, states + step * nx, references + step * (nx + nu), actions + step * nu);
        if (differentiate) {
            start = now();
            status = differentiate(workspace, gradient, NULL);
        }
        seconds[step] = seconds_since(start);
        worst = worse(worst, status);
    }
    return worst;
}

EXPORT int time_calls(taker call, void *workspace, int steps, int size, double *numbers, double *seconds)
{
    int worst = 0;
    for (int step = 0; step < steps; ++step) {
        const struct timespec start = now();
        const int error = call(workspace, numbers + step * size);
        seconds[step] = seconds_since(start);
        worst = worse(worst, error);
    }
    return worst;
}
