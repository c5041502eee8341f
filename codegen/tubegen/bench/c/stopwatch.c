/* Times each call from C, as DAQP times its own: one clock reading before, and one after. Each function
 * returns the largest status or error code that it met. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

#define EXPORT __attribute__((visibility("default")))

typedef int (*solver)(void *workspace, const double *state, const double *reference, double *action);
typedef void (*resetter)(void *workspace);
typedef int (*differentiator)(void *workspace, double *in_parameters, double *in_first_stage);
typedef int (*taker)(void *workspace, double *numbers); /* an update's parameters, or a step's arguments */

static struct timespec now(void)
{
    struct timespec reading;
    clock_gettime(CLOCK_MONOTONIC, &reading);
    return reading;
}

static double seconds_since(struct timespec start)
{
    const struct timespec stop = now();
    return (double)(stop.tv_sec - start.tv_sec) + 1e-9 * (double)(stop.tv_nsec - start.tv_nsec);
}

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
