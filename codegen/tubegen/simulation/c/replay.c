/* Plays a script: the plant's offsets are fixed, and the controller answers the states that they lead to. */
#include <stddef.h>
#include <string.h>

#pragma GCC visibility push(default)
#include "replay.h"
#pragma GCC visibility pop

static void copy(int count, const double *from, double *to) { memcpy(to, from, (size_t)count * sizeof *to); }

/* result = matrix vector + offset */
static void transform(int rows, int columns, const double *matrix, const double *vector, const double *offset, double *result)
{
    for (int i = 0; i < rows; ++i) {
        double sum = 0;
        for (int j = 0; j < columns; ++j) sum += matrix[i * columns + j] * vector[j];
        result[i] = sum + offset[i];
    }
}

static void start_loop(const controlled *mpc, const script *given, size_t run)
{
    const wiring *loop = given->loop;
    double *rest = loop->rests + run * (size_t)(loop->sensors + given->actions + loop->loads);
    (void)mpc->start(mpc->workspace, rest, rest + loop->sensors, rest + loop->sensors + given->actions);
    if (loop->head == 0) return;
    mpc->remember(mpc->workspace, loop->memory, 0);
    copy(loop->head, loop->heads + run * (size_t)loop->head, loop->memory);
    mpc->remember(mpc->workspace, loop->memory, 1);
}

static void step_loop(const controlled *mpc, const script *given, size_t step, double *stage)
{
    const wiring *loop = given->loop;
    const int outputs = given->reference_size;
    transform(loop->sensors, given->states, loop->sensing, stage, loop->errors + step * (size_t)loop->sensors, loop->readings);
    copy(loop->setpoint_rows * outputs, given->references + step * (size_t)outputs, loop->setpoints);
    copy(loop->measured_rows * loop->loads, loop->measured + step * (size_t)loop->loads, loop->previewed_loads);
    (void)mpc->step(mpc->workspace, loop->query);
    for (int i = 0; i < given->actions; ++i) stage[given->states + i] = loop->input[i] - loop->input_point[i];
}

static void differentiate(const controlled *mpc, const script *given, size_t step, const record *played)
{
    const size_t by_parameters = (size_t)given->actions * (size_t)mpc->parameters;
    const size_t by_states = (size_t)given->actions * (size_t)given->states;
    double *in_parameters = played->in_parameters + step * by_parameters, *in_state = played->in_state + step * by_states;
    if (mpc->policy_jacobian(mpc->workspace, in_parameters, in_state) == 0) return;
    memset(in_parameters, 0, by_parameters * sizeof(double));
    memset(in_state, 0, by_states * sizeof(double));
}

void replay(const controlled *mpc, const script *given, const record *played)
{
    const int nx = given->states, nz = nx + given->actions;
    for (size_t run = 0; run < (size_t)given->runs; ++run) {
        const double *state = given->starts + run * (size_t)nx;
        mpc->reset(mpc->workspace);
        if (given->loop) start_loop(mpc, given, run);
        for (size_t step = (size_t)given->firsts[run]; step < (size_t)given->firsts[run + 1]; ++step) {
            double *stage = played->stages + step * (size_t)nz, *next = played->next_states + step * (size_t)nx;
            copy(nx, state, stage);
            if (given->loop)
                step_loop(mpc, given, step, stage);
            else
                (void)mpc->act(mpc->workspace, stage, given->references + step * (size_t)given->reference_size, stage + nx);
            played->slack[step] = mpc->slack(mpc->workspace);
            if (played->in_parameters) differentiate(mpc, given, step, played);
            transform(nx, nz, given->model, stage, given->offsets + step * (size_t)nx, next);
            state = next;
        }
    }
}
