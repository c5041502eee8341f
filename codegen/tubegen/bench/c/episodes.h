/* Read by cffi too. The fields from `sensors` on are a loop's. */
typedef struct {
    int nx, nu;
    void *workspace;
    void (*reset)(void *);
    int (*act)(void *, double *, double *, double *);
    void (*solve_many)(void *, size_t, double *, double *, double *, double *);
    double *record, *input;

    int sensors, measured, outputs;
    int (*start)(void *, double *, double *, double *);
    int (*step)(void *, void *);
    void (*last_query)(void *, double *, double *);
    double *rest;       /* the arguments of `start` */
    double *prediction; /* from (state, input, 1) to the next readings */
    double *state, *references;
    double *query, *readings, *loads, *setpoints, *iterations; /* a step's block, and its parts */
} player;
