/* Times each solve from C, as DAQP times its own: one clock reading before, and one after. */
#define _POSIX_C_SOURCE 199309L
#include <time.h>

typedef int (*solver)(void *workspace, const double *state, const double *reference, double *action);

void time_solves(solver solve, void *workspace, int steps, int nx, int nu, const double *states,
                 const double *references, double *actions, double *seconds)
{
    for (int step = 0; step < steps; ++step) {
        struct timespec start, stop;
        clock_gettime(CLOCK_MONOTONIC, &start);
        solve(workspace, states + step * nx, references + step * (nx + nu), actions + step * nu);
        clock_gettime(CLOCK_MONOTONIC, &stop);
        seconds[step] = (double)(stop.tv_sec - start.tv_sec) + 1e-9 * (double)(stop.tv_nsec - start.tv_nsec);
    }
}
