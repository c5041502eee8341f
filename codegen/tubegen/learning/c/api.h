/* The learners' inner loops, as Python calls them. They are the same for every problem, and run on the host. */

typedef struct learner learner;

/* A controller, by the functions of its binding. */
typedef struct {
    void *workspace;
    int (*evaluate)(void *, double *, double *, double *, double *);
    int (*value_gradient)(void *, double *, double *);
    int (*update)(void *, double *);
    int (*cover)(void *, double *);
    int (*certified)(void *);
    void (*parameters)(void *, double *);
    void (*data)(void *, double *);
    void (*crowding)(void *, double *);
    void (*crowding_gradient)(void *, int, double *);
    void (*expand)(void *, double *, double *);
    void (*pull_back)(void *, double *, double *, double *);
} controller;

/* What stays fixed while learning. An index is -1 if its block is not there. */
typedef struct {
    controller mpc;
    int states, actions, constraints, parameters, data, set_size;
    int disturbances;                    /* as many as states, if the model or b can change */
    int reference_size, reference_shift; /* in a transition, and from its state's to its next state's */
    int at_H, at_P, at_model, at_b, at_c, at_M, at_m, at_vertices; /* in the data */
    int own_H, own_P, own_M, own_m, own_vertices;                  /* in the parameters */
    int halvings, constrains_slack, rescales_rows, prior_count;
    double penalty;
    double clearance;        /* between W and the samples, as a fraction of its size */
    double *model, *drift;   /* [A B] and b, under which the hull's disturbances are stated */
    double *entry_inverse;   /* from a step's residual to its disturbance */
    double *normals, *widths; /* M, if it is fixed, and the first widths of W */
    double *scale, *lower, *upper, *least_H, *least_P, *least_c;
    double *margin, *prior, *prior_margin; /* W holds a box around each sample and around each prior point */
    double *rounding;                      /* the most that rounding can have moved a disturbance */
} setting;

learner *learner_new(setting *given, hull *samples, int batch);
void learner_free(learner *l);

/* A transition is the state, the action, the next state, the reference, the cost, and the discount on what follows. */
int learner_record(learner *l, double *transitions, int count);
double learner_td_error(learner *l, double *transition);
int learner_take_solves(learner *l);

/* With any parameters in place of the controller's: the least m, the middle of the samples, and a safe update. */
void learner_tightest(learner *l, double *parameters, double *m);
void learner_middle(learner *l, double *parameters, double *w);
int learner_place(learner *l, double *parameters);

/* A step starts at the controller's parameters, sets an aim by fit or project, and advances toward it. */
int learner_begin(learner *l, double *last_transition);
void learner_scale_gradient(learner *l, double *gradient, double *scaled);
int learner_linearise(learner *l, double *transitions, int count, double *slopes, double *errors);
void learner_fit(learner *l, double *transitions, int count);
void learner_solve(learner *l, double *slopes, double *errors, int count);
void learner_project(learner *l, double *move);
void learner_keep_set_from_growing(learner *l);
int learner_advance(learner *l, double fraction);
void learner_retreat(learner *l);
