/* A learner's working memory, and its view of a transition. */

enum { OPTIMAL, RELAXED, NOT_FINITE = 1 };
enum { VALUE, LARGEST_SLACK, TOTAL_SLACK, RESULTS };
/* The most safe-design constraints that can be active in one step. */
enum { MAX_ACTIVE = 1024 };

struct learner {
    setting is;
    hull *samples;
    nearest model, projection, *q; /* of a Gauss-Newton step, of one trial, and the one that takes cuts */
    separator corners;
    pool memory;

    double *old, *aim, *base, *trial; /* parameters */
    double *data, *slopes;            /* of the trial, and in it */
    double *gradient, *row, *y_at_trial, *descent;
    double *units, *pivot, *lengths, *root_H, *root_P, *square, *half;
    double *point, *direction, *w, *pushed, *sizes;
    double *rows, *aims, *targets, *slacks;
    double *crowding, *most_crowding, *room, *crowding_rows;
    double *guard, allowed[RESULTS]; /* the transition whose next state must need no more slack */
    double overshoot;                /* of the cuts on what only the controller can evaluate */
    double radius;                   /* of the trials of a fit */
    int moved;                       /* whether the controller may differ from `old` */
    int solves;                      /* since Python last took the count */
};

static inline int stage_size(const learner *l) { return l->is.states + l->is.actions; }
static inline int transition_size(const learner *l) { return stage_size(l) + l->is.states + l->is.reference_size + 2; }
static inline double *next_state_of(const learner *l, double *transition) { return transition + stage_size(l); }
static inline double *reference_of(const learner *l, double *transition) { return next_state_of(l, transition) + l->is.states; }

static inline double *normal_of(const learner *l, int facet)
{
    return (l->is.at_M == NONE ? l->is.normals : l->data + l->is.at_M) + facet * l->is.disturbances;
}

static int evaluate_next_state(learner *l, double *transition, double *results)
{
    double *reference = reference_of(l, transition) + l->is.reference_shift;
    ++l->solves;
    return l->is.mpc.evaluate(l->is.mpc.workspace, next_state_of(l, transition), reference, NULL, results);
}

static int evaluate_action(learner *l, double *transition, double *results)
{
    ++l->solves;
    return l->is.mpc.evaluate(l->is.mpc.workspace, transition, reference_of(l, transition), transition + l->is.states, results);
}

int learner_take_solves(learner *l)
{
    const int solves = l->solves;
    l->solves = 0;
    return solves;
}

learner *learner_new(setting *given, hull *samples, int batch)
{
    learner *l = calloc(1, sizeof *l);
    if (!l) return NULL;
    l->is = *given;
    l->samples = samples;
    samples->test.rounding = given->rounding;
    samples->test.rounded = given->disturbances;
    pool *memory = &l->memory;
    const int np = given->parameters, nx = given->states, nw = given->disturbances, nz = stage_size(l);
    const int rows = batch < np ? batch : np;
    const int active = np < MAX_ACTIVE ? np : MAX_ACTIVE;
    allocate_nearest(&l->model, memory, np + rows, rows + active);
    allocate_nearest(&l->projection, memory, np, active);
    allocate_separator(&l->corners, memory, nw);
    const struct {
        double **array;
        size_t size;
    } arrays[] = {
        {&l->old, np}, {&l->aim, np}, {&l->base, np}, {&l->trial, np}, {&l->gradient, np + 1},
        {&l->row, np + rows + 1}, {&l->y_at_trial, np}, {&l->descent, np},
        {&l->data, given->data}, {&l->slopes, given->data},
        {&l->units, nw}, {&l->pivot, nw}, {&l->w, nw}, {&l->pushed, nw}, {&l->sizes, nw}, {&l->lengths, given->set_size},
        {&l->crowding, given->constraints}, {&l->most_crowding, given->constraints},
        {&l->room, given->constraints}, {&l->crowding_rows, (size_t)given->constraints * np},
        {&l->root_H, nz * nz}, {&l->root_P, nx * nx}, {&l->square, nz * nz}, {&l->half, nz * nz},
        {&l->point, nw + nz}, {&l->direction, nw + nz},
        {&l->rows, (size_t)rows * np}, {&l->aims, rows}, {&l->targets, batch}, {&l->slacks, batch}, {&l->guard, transition_size(l)},
    };
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; ++i) *arrays[i].array = take(memory, arrays[i].size);
    if (!memory->failed) return l;
    learner_free(l);
    return NULL;
}

void learner_free(learner *l)
{
    release(&l->memory);
    free(l);
}
