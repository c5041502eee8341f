/* Times a call from C, as DAQP times its own: one clock reading before, and one after. Each function
 * returns the call's status or error code. */
#include "timing.h"

/* `reset`, if given, runs before the solve, off the clock. `differentiate`, if given, is timed in its place. */
EXPORT int time_solve(void *workspace, solver solve, resetter reset, differentiator differentiate, double *state,
                      double *reference, double *action, double *gradient, double *seconds)
{
    if (reset) reset(workspace);
    struct timespec start = now();
    int status = solve(workspace, state, reference, action);
    if (differentiate) {
        start = now();
        status = differentiate(workspace, gradient, NULL);
    }
    *seconds = seconds_since(start);
    return status;
}

EXPORT int time_call(taker call, void *workspace, double *numbers, double *seconds)
{
    const struct timespec start = now();
    const int status = call(workspace, numbers);
    *seconds = seconds_since(start);
    return status;
}
