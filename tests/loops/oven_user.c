/* Uses the oven's loop as firmware would. Prints two inputs, and fails at the first broken promise. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "oven.h"

#define EXPECT(promise) \
    if (!(promise)) return printf("line %d: %s\n", __LINE__, #promise), 1

static oven_workspace ws;
static const oven_real Y[] = {60}, U[] = {40}, ROOM[] = {20, 21}, HOT[] = {500, 500}, NOTHING[] = {NAN, NAN};

static int before_init(void)
{
    oven_real u[1];
    EXPECT(oven_start(&ws, Y, U, ROOM) == OVEN_NOT_INITIALISED);
    EXPECT(oven_step(&ws, Y, HOT, ROOM, NULL, u) == OVEN_INVALID_INPUT && u[0] == 40);
    EXPECT(oven_init(&ws) == OVEN_OK);
    return 0;
}

static int ordinary_steps(void)
{
    const oven_real noisy[] = {(oven_real)60.1}, setpoints[] = {61, 61, 61, 61, 58, 58};
    oven_real u[1];
    oven_report report;
    EXPECT(oven_start(&ws, NOTHING, U, ROOM) == OVEN_NOT_FINITE && oven_start(&ws, Y, NULL, ROOM) == OVEN_NOT_FINITE);
    EXPECT(oven_start(&ws, Y, U, ROOM) == OVEN_OK);
    EXPECT(oven_step(&ws, noisy, setpoints, ROOM, NULL, u) == OVEN_OPTIMAL);
    printf("%.9g\n", u[0]);
    EXPECT(oven_step_preview(&ws, Y, setpoints, 3, ROOM, 2, NULL, u) == OVEN_OPTIMAL);
    printf("%.9g\n", u[0]);
    EXPECT(oven_step(&ws, NOTHING, setpoints, NULL, u, u) == OVEN_BRIDGED);
    EXPECT(oven_step_preview(&ws, NULL, NULL, 0, ROOM, 0, NULL, u) == OVEN_INVALID_INPUT);
    oven_get_report(&ws, &report);
    EXPECT(report.steps == 4 && report.missing_readings == 4 && report.missing == 2);
    return 0;
}

static int changed_limits(void)
{
    oven_limits stated, changed;
    oven_real u[1];
    oven_get_limits(&ws, &stated);
    changed = stated;
    changed.move[0] = 1;
    changed.output_lower[1] = 0;
    EXPECT(oven_set_limits(&ws, &changed) == OVEN_UNKNOWN_LIMIT);
    changed.output_lower[1] = -INFINITY;
    changed.output_upper[0] = (oven_real)45.1;
    EXPECT(oven_set_limits(&ws, &changed) == OVEN_TUBE_DOES_NOT_FIT);
    changed.output_upper[0] = NAN;
    EXPECT(oven_set_limits(&ws, &changed) != OVEN_OK);
    oven_get_limits(&ws, &changed);
    EXPECT(memcmp(&stated, &changed, sizeof stated) == 0);
    changed.move[0] = 1;
    EXPECT(oven_set_limits(&ws, &changed) == OVEN_OK && oven_start(&ws, Y, U, NULL) == OVEN_OK);
    EXPECT(oven_step(&ws, Y, HOT, ROOM, NULL, u) == OVEN_OPTIMAL && u[0] > 40.99 && u[0] <= 41);
    return 0;
}

/* Without a plan the input stays. With one it follows that, within limits that may have changed since. */
static int no_iterations(void)
{
    oven_limits limits;
    oven_real u[1], last;
    EXPECT(oven_start(&ws, Y, U, ROOM) == OVEN_OK);
    oven_limit_iterations(&ws, 0);
    EXPECT(oven_step(&ws, Y, HOT, ROOM, NULL, u) == OVEN_ITERATION_LIMIT && u[0] == 40);
    oven_limit_iterations(&ws, -1);
    EXPECT(oven_step(&ws, Y, HOT, ROOM, NULL, u) == OVEN_OPTIMAL);
    oven_limit_iterations(&ws, 0);
    oven_get_limits(&ws, &limits);
    limits.move[0] = 0.5;
    limits.input_upper[0] = 43;
    EXPECT(oven_set_limits(&ws, &limits) == OVEN_OK);
    for (int step = 0; step < 20; ++step) {
        last = u[0];
        EXPECT(oven_step(&ws, Y, HOT, ROOM, NULL, u) == OVEN_ITERATION_LIMIT);
        EXPECT(u[0] >= 0 && u[0] <= 43 && fabs(u[0] - last) <= 0.5);
    }
    return 0;
}

int main(void) { return before_init() || ordinary_steps() || changed_limits() || no_iterations(); }
