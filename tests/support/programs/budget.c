/* The iteration limit, the fallback and the observation of a transition, on the controller `cart`. */
#include <assert.h>
#include <math.h>
#include <stddef.h>

#include "cart.h"

static const cart_real LOWER[] = CART_STATE_LOWER, UPPER[] = CART_STATE_UPPER, MOST_FORCE[] = CART_ACTION_UPPER;
static const cart_real RIGHT[] = {3, 0, 0}, LEFT[] = {-3, 0, 0};
static cart_workspace ws;

static void move(cart_real *state, const cart_real *action, cart_real w)
{
    state[0] += 0.1 * state[1] + 0.005 * action[0] + w;
    state[1] += 0.1 * action[0] + w;
    for (int i = 0; i < CART_STATES; ++i) assert(LOWER[i] - 1e-12 <= state[i] && state[i] <= UPPER[i] + 1e-12);
    assert(fabs(action[0]) <= MOST_FORCE[0]);
}

/* The fallback alone, under the worst disturbance, for three horizons. */
static void fallback_keeps_the_constraints(void)
{
    const cart_real broken[] = {NAN, 0, 0};
    cart_real state[] = {0.5, 1}, action[1], farthest = 0;
    assert(cart_init(&ws) == CART_OK && !cart_fallback_is_safe(&ws));
    assert(cart_solve(&ws, state, RIGHT, action) == CART_OPTIMAL);
    for (int step = 0; step < 3 * CART_HORIZON; ++step) {
        move(state, action, 0.02);
        farthest = fmax(farthest, state[0]);
        assert(cart_solve(&ws, state, broken, action) == CART_INVALID_INPUT && cart_fallback_is_safe(&ws));
        assert(isnan(cart_get_value(&ws)));
    }
    assert(farthest > 0.9);
    assert(cart_solve(&ws, broken, NULL, action) == CART_INVALID_INPUT);
    assert(isfinite(action[0]) && !cart_fallback_is_safe(&ws));
}

static void limited_solves_catch_up(int limit)
{
    cart_real state[] = {0, 0}, action[1];
    int ran_out = 0, recovered = 0;
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, state, NULL, action) == CART_OPTIMAL);
    cart_limit_iterations(&ws, limit);
    for (int step = 0; step < 200; ++step) {
        move(state, action, step % 40 < 20 ? 0.02 : -0.02);
        const cart_status status = cart_solve(&ws, state, step % 100 < 50 ? RIGHT : LEFT, action);
        assert(cart_get_iterations(&ws) <= limit && cart_fallback_is_safe(&ws));
        assert(status == CART_OPTIMAL || status == CART_ITERATION_LIMIT);
        ran_out += status == CART_ITERATION_LIMIT;
        recovered += ran_out && status == CART_OPTIMAL;
    }
    assert(ran_out > 0 && (limit == 0 || recovered > 0));
}

static void observing_enlarges_the_set(void)
{
    const cart_real rest[] = {0, 0}, inside[] = {0.01, 0}, outside[] = {0.03, 0}, huge[] = {2, 2}, broken[] = {NAN, 0};
    cart_real action[1], tightening[(CART_HORIZON + 1) * CART_CONSTRAINTS];
    assert(cart_init(&ws) == CART_OK && cart_solve(&ws, rest, NULL, action) == CART_OPTIMAL);
    assert(cart_observe(&ws, rest, action, inside) == CART_OK && cart_fallback_is_safe(&ws));
    assert(cart_observe(&ws, rest, action, broken) == CART_NOT_FINITE);
    assert(cart_observe(&ws, rest, action, outside) == CART_OK && !cart_fallback_is_safe(&ws));
    cart_get_tightening(&ws, tightening);
    assert(fabs(tightening[CART_CONSTRAINTS] - 0.03) < 1e-15);
    assert(cart_observe(&ws, rest, action, huge) == CART_TUBE_DOES_NOT_FIT && !cart_certified(&ws));
    assert(cart_solve(&ws, rest, NULL, action) == CART_UNCERTIFIED);
}

int main(void)
{
    fallback_keeps_the_constraints();
    for (int limit = 0; limit <= 6; limit += 3) limited_solves_catch_up(limit);
    observing_enlarges_the_set();
    return 0;
}
