/* A closed loop of a controller and a linear plant, as Python calls it. It is the same for every problem. */

/* A controller, by the functions of its binding. Those that a replay does not need may be NULL. */
typedef struct {
    void *workspace;
    void (*reset)(void *);
    int (*act)(void *, double *, double *, double *);
    double (*slack)(void *);
    int (*policy_jacobian)(void *, double *, double *);
    int (*start)(void *, double *, double *, double *);
    int (*step)(void *, void *);
    void (*remember)(void *, double *, int);
    int parameters;
} controlled;

/* What a loop needs besides. The query's parts are views of it. */
typedef struct {
    int sensors, loads, setpoint_rows, measured_rows;
    int head;                           /* of the memory, that each run is given; zero to start at rest */
    double *sensing, *errors;           /* the readings are sensing state + errors */
    double *measured, *input_point;     /* a row for each step, and u0 */
    double *rests, *heads, *memory;     /* a row for each run of the first two; the last is scratch */
    double *query, *readings, *input, *setpoints, *previewed_loads;
} wiring;

/* The plant moves by state = model (state, action) + offset. Run r covers the steps firsts[r] to firsts[r + 1]. */
typedef struct {
    int states, actions, reference_size, runs;
    double *model, *offsets, *starts, *firsts;
    double *references; /* a row for each step, and more for a preview to run into */
    wiring *loop;
} script;

/* A row for each step. The Jacobians may be NULL. `slack` is NaN where the solve had no plan. */
typedef struct {
    double *stages, *next_states, *slack, *in_parameters, *in_state;
} record;

void replay(const controlled *mpc, const script *given, const record *played);
