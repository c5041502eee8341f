/* The clock, and the functions of a controller's binding that are timed. */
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
