/* Runs the controller `plant` through scenario.h. Prints the workspace's size, and then for init and for each step:
 * the stack used, the instructions (on a Cortex-M only), the status, the state and the action. */
#include <stdio.h>

#include "plant.h"
#include "scenario.h"

enum { NX = PLANT_STATES, NU = PLANT_ACTIONS, PAINTED = 1 << 15, PAINT = 0xA5 };

static plant_workspace ws;
static plant_real state[NX], action[NU];

#ifdef __arm__
/* With -icount shift=0 an instruction takes a nanosecond, and SysTick counts down at 25 MHz. */
#define SYSTICK ((volatile unsigned *)0xE000E010)
static void start_clock(void) { SYSTICK[1] = 0xFFFFFF, SYSTICK[2] = 0, SYSTICK[0] = 5; }
static unsigned instructions(void) { return 40 * (-SYSTICK[2] & 0xFFFFFF); }
#else
static void start_clock(void) {}
static unsigned instructions(void) { return 0; }
#endif

/* Paints the stack below the caller, or returns how much of that paint is gone. */
__attribute__((noinline, no_sanitize_address)) static int stack_depth(int paint)
{
    volatile unsigned char area[PAINTED], *volatile bytes = area;
    int untouched = 0;
    for (int i = 0; paint && i < PAINTED; ++i) bytes[i] = PAINT;
    while (untouched < PAINTED && bytes[untouched] == PAINT) ++untouched;
    return PAINTED - untouched;
}

#define MEASURE(call)                                          \
    do {                                                       \
        (void)stack_depth(1);                                  \
        start_clock();                                         \
        const int outcome = (int)(call);                       \
        const unsigned count = instructions();                 \
        printf("%d %u %d", stack_depth(0), count, outcome);    \
        for (int i = 0; i < NX + NU; ++i) printf(" %.17g", (double)(i < NX ? state[i] : action[i - NX])); \
        printf("\n");                                          \
    } while (0)

#ifdef EXERCISE
/* Every other call, with good and bad arguments, on a copy of the workspace. */
static void exercise(int step)
{
    static plant_workspace spare;
    plant_real theta[PLANT_PARAMETERS], jacobian[NU * PLANT_PARAMETERS], scratch[NU * NX + NX + NU + PLANT_CONSTRAINTS];
    spare = ws;
    (void)plant_value_gradient(&spare, jacobian, scratch);
    (void)plant_policy_jacobian(&spare, jacobian, scratch);
    (void)plant_explore(&spare, state, NULL, action, NULL, NULL, scratch);
    (void)plant_evaluate(&spare, state, NULL, action);
    plant_get_parameters(&spare, theta);
    theta[7 * step % PLANT_PARAMETERS] *= step % 2 ? (plant_real)0.99 : -50;
    if (plant_update(&spare, theta) == PLANT_TUBE_DOES_NOT_FIT) plant_get_excess(&spare, scratch);
    (void)plant_observe(&spare, state, action, state);
    plant_limit_iterations(&spare, step % 4);
    (void)plant_solve(&spare, state, NULL, scratch);
}
#endif

int main(void)
{
    printf("%u\n", (unsigned)sizeof ws);
    MEASURE(plant_init(&ws));
    for (int step = 0; step < STEPS; ++step) {
        plant_real next[NX];
        for (int i = 0; RESTARTS[step] && i < NX; ++i) state[i] = STARTS[step][i];
        MEASURE(plant_solve(&ws, state, REFERENCES[step], action));
        for (int r = 0; r < NX; ++r) {
            next[r] = OFFSETS[step][r];
            for (int j = 0; j < NX + NU; ++j) next[r] += MODEL[r][j] * (j < NX ? state[j] : action[j - NX]);
        }
#ifdef EXERCISE
        exercise(step);
#endif
        for (int r = 0; r < NX; ++r) state[r] = next[r];
    }
    return 0;
}
