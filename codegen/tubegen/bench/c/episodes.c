/* Plays episodes: runs of calls from a cold start, each given by a row of numbers. */
#include "timing.h"

#include <string.h>

#include "episodes.h"

/* The row is a state and a reference. */
static int play_solve(const player *p, double *row, int is_first, int is_timed, double *result)
{
    if (is_first) p->reset(p->workspace);
    if (!is_timed) {
        p->solve_many(p->workspace, 1, row, row + p->nx, NULL, p->record);
        *result = p->record[1];
        return (int)p->record[0];
    }
    const struct timespec start = now();
    const int status = p->act(p->workspace, row, row + p->nx, p->input);
    *result = seconds_since(start);
    return status;
}

/* The row has the innovations, which become the readings, the measured disturbances, the setpoints, and a number
 * that is positive for a reset. */
static int play_step(const player *p, double *row, int is_first, int is_timed, double *result)
{
    const int ns = p->sensors, nm = p->measured, nz = p->nx + p->nu;
    if (is_first) {
        if (p->start(p->workspace, p->rest, p->rest + ns, p->rest + ns + p->nu)) return 1;
        memcpy(p->input, p->rest + ns, (size_t)p->nu * sizeof *row);
    }
    if (row[ns + nm + p->outputs] > 0) p->reset(p->workspace);
    p->last_query(p->workspace, p->state, p->references);
    for (int i = 0; i < ns; ++i) {
        const double *weights = p->prediction + i * (nz + 1);
        row[i] += weights[nz];
        for (int j = 0; j < nz; ++j) row[i] += weights[j] * (j < p->nx ? p->state[j] : p->input[j - p->nx]);
    }
    memcpy(p->readings, row, (size_t)ns * sizeof *row);
    memcpy(p->loads, row + ns, (size_t)nm * sizeof *row);
    memcpy(p->setpoints, row + ns + nm, (size_t)p->outputs * sizeof *row);
    const struct timespec start = now();
    const int status = p->step(p->workspace, p->query);
    *result = is_timed ? seconds_since(start) : *p->iterations;
    return status;
}

/* Gives each call's iterations or seconds. An episode ends at its first call that is not optimal, and from there on
 * the results are -1. Returns the sum of the results, with those of such calls. */
EXPORT double play(const player *p, int episodes, int length, int width, int is_timed, double *rows, double *results)
{
    double total = 0;
    for (int call = 0, status = 0; call < episodes * length; ++call) {
        const int is_first = call % length == 0;
        if (is_first || status == 0) {
            status = (p->step ? play_step : play_solve)(p, rows + call * width, is_first, is_timed, results + call);
            total += results[call];
        }
        if (status != 0) results[call] = -1;
    }
    return total;
}
