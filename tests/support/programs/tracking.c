/* Previews, the fallback, iteration limits and observation, on a `cart` with a tracking set and a noisy speed. */
#include <assert.h>
#include <math.h>
#include <stddef.h>

#include "cart.h"

static const cart_real LOWER[] = CART_STATE_LOWER, UPPER[] = CART_STATE_UPPER, MOST_FORCE[] = CART_ACTION_UPPER;
static const cart_real RIGHT[] = {30, 0, 0}, LEFT[] = {-30, 0, 0};
static cart_workspace ws;

static void move(cart_real *state, const cart_real *action, cart_real w)
{
    state[0] += 0.1 * state[1] + 0.005 * action[0];
    state[1] += 0.1 * action[0] + w;
    for (int i = 0; i < CART_STATES; ++i) assert(LOWER[i] - 1e-10 <= state[i] && state[i] <= UPPER[i] + 1e-10);
    assert(fabs(action[0]) <= MOST_FORCE[0]);
}

/* The centre is outside the limits, so only the held correction is safe. */
static void fallback_holds_the_last_correction(void)
{
    const cart_real broken[] = {NAN, 0, 0};
    cart_real state[] = {5.5, 0.5}, action[1];
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, state, RIGHT, action) == CART_OPTIMAL);
    for (int step = 0; step < 200; ++step) {
        move(state, action, 0.02);
        assert(cart_solve(&ws, state, broken, action) == CART_INVALID_INPUT && cart_fallback_is_safe(&ws));
    }
    assert(state[0] > 5.7);
}

static void limited_solves_stay_safe(int limit)
{
    cart_real state[] = {4, 0}, action[1];
    int ran_out = 0, recovered = 0;
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, state, RIGHT, action) == CART_OPTIMAL);
    cart_limit_iterations(&ws, limit);
    for (int step = 0; step < 300; ++step) {
        move(state, action, step % 40 < 20 ? 0.02 : -0.02);
        const cart_status status = cart_solve(&ws, state, step % 100 < 50 ? RIGHT : LEFT, action);
        assert(cart_get_iterations(&ws) <= limit && cart_fallback_is_safe(&ws));
        assert(status == CART_OPTIMAL || status == CART_ITERATION_LIMIT);
        ran_out += status == CART_ITERATION_LIMIT;
        recovered += ran_out && status == CART_OPTIMAL;
    }
    assert(ran_out > 0 && recovered > 0);
}

/* Solves that are cut short go on through the phases of the ranking, to the answer of a whole one. */
static void limited_solves_reach_the_whole_answer(cart_real position, cart_real speed, int limit)
{
    const cart_real state[] = {position, speed}, rest[] = {4, 0};
    cart_real whole[1], action[1];
    cart_status status = CART_ITERATION_LIMIT;
    assert(cart_init(&ws) == CART_OK);
    const cart_status expected = cart_solve(&ws, state, RIGHT, whole);
    const cart_real value = cart_get_value(&ws);
    assert(cart_init(&ws) == CART_OK);
    cart_limit_iterations(&ws, limit);
    for (int tries = 0; tries < 500 && status == CART_ITERATION_LIMIT; ++tries) {
        status = cart_solve(&ws, state, RIGHT, action);
        assert(cart_get_iterations(&ws) <= limit && fabs(action[0]) <= MOST_FORCE[0]);
    }
    assert(status == expected && fabs(action[0] - whole[0]) < 1e-7 && fabs(cart_get_value(&ws) / value - 1) < 1e-7);

    /* A phase that was left unfinished must not decide the solve at another state. */
    assert(cart_solve(&ws, rest, LEFT, action) <= CART_ITERATION_LIMIT);
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, rest, RIGHT, whole) == CART_OPTIMAL);
    const cart_real value_at_rest = cart_get_value(&ws);
    for (int tries = 1; tries < 30; tries *= 2) {
        cart_limit_iterations(&ws, limit);
        for (int n = 0; n < tries; ++n) (void)cart_solve(&ws, state, RIGHT, action);
        cart_limit_iterations(&ws, CART_MAX_ITERATIONS);
        assert(cart_solve(&ws, rest, RIGHT, action) == CART_OPTIMAL);
        assert(fabs(cart_get_value(&ws) / value_at_rest - 1) < 1e-9);
    }
}

static void a_preview_is_read_to_its_last_row(void)
{
    const cart_real state[] = {4, 0}, alike[] = {4.1, 0, 0, 4.1, 0, 0}, later[] = {4.1, 0, 0, 3.9, 0, 0};
    const cart_real broken[] = {4.1, 0, 0, NAN, 0, 0};
    cart_real plain[1], action[1];
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, state, alike, plain) == CART_OPTIMAL);
    assert(cart_solve_preview(&ws, state, alike, 2, action) == CART_OPTIMAL && fabs(action[0] - plain[0]) < 1e-12);
    assert(cart_solve_preview(&ws, state, later, 2, action) == CART_OPTIMAL && action[0] < 0 && plain[0] > 0);
    assert(cart_evaluate_preview(&ws, state, later, 2, plain) == CART_OPTIMAL);
    assert(cart_solve_preview(&ws, state, broken, 2, action) == CART_INVALID_INPUT);
    assert(cart_solve_preview(&ws, state, later, 0, action) == CART_INVALID_INPUT);
    assert(cart_solve(&ws, state, later, action) == CART_OPTIMAL && fabs(action[0] - plain[0]) < 1e-12);
}

static void observing_goes_through_bw(void)
{
    const cart_real rest[] = {4, 0}, still[] = {0}, faster[] = {4, 0.03}, shifted[] = {4.001, 0.05};
    cart_real action[1], tightening[(CART_HORIZON + 1) * CART_CONSTRAINTS];
    assert(cart_init(&ws) == CART_OK && cart_observe(&ws, rest, still, faster) == CART_OK);
    assert(cart_solve(&ws, rest, RIGHT, action) == CART_OPTIMAL && cart_fallback_is_safe(&ws));
    assert(cart_observe(&ws, rest, still, shifted) == CART_UNEXPLAINED_STEP && !cart_fallback_is_safe(&ws));
    cart_get_tightening(&ws, tightening);
    assert(tightening[CART_CONSTRAINTS] == 0 && fabs(tightening[CART_CONSTRAINTS + 1] - 0.03) < 1e-15);
}

int main(void)
{
    fallback_holds_the_last_correction();
    for (int limit = 3; limit <= 6; limit += 3) limited_solves_stay_safe(limit);
    for (int position = 0; position < 9; ++position)
        for (int speed = -3; speed <= 3; ++speed)
            for (int limit = 2; limit <= 12; limit += 2)
                limited_solves_reach_the_whole_answer(1.7 + 0.52 * position, 0.65 * speed, limit);
    a_preview_is_read_to_its_last_row();
    observing_goes_through_bw();
    return 0;
}
