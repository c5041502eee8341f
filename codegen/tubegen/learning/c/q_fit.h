/* The safe parameters nearest to the old ones that minimise the squared temporal-difference errors, by proximal
 * Gauss-Newton steps with a line search. */

enum { MAX_FIT_STEPS = 20, MAX_TRIALS = 8 };
/* The fit ends when the error is this fraction of the first, or when a step's gain is this fraction of what the
 * first step would have gained without constraints. */
#define FIT_TOLERANCE 1e-3
#define STALL_TOLERANCE 1e-2
/* The weight of a step's length against its miss. Small, so that a step nearly meets its aim. */
#define PROXIMITY 0.03

/* cost + discount V(next state). Raises *status to that solve's. */
static double target_of(learner *l, double *transition, int *status)
{
    const double *cost = transition + transition_size(l) - 2, discount = cost[1];
    double ahead[RESULTS] = {0};
    const int outcome = discount == 0 ? OPTIMAL : evaluate_next_state(l, transition, ahead);
    if (outcome > *status) *status = outcome;
    return *cost + discount * ahead[VALUE];
}

double learner_td_error(learner *l, double *transition)
{
    double here[RESULTS];
    int status = OPTIMAL;
    const double target = target_of(l, transition, &status);
    return evaluate_action(l, transition, here) <= RELAXED ? target - here[VALUE] : NAN;
}

/* The scaled gradient of the value that was last solved for. */
static int scaled_slope(learner *l, double *slope)
{
    if (l->is.mpc.value_gradient(l->is.mpc.workspace, l->gradient, NULL) != 0) return 0;
    learner_scale_gradient(l, l->gradient, slope);
    return 1;
}

/* The errors and Q's scaled gradients, for the transitions without slack: the others measure the penalty and not
 * the cost. Returns how many there are. */
int learner_linearise(learner *l, double *transitions, int count, double *slopes, double *errors)
{
    int kept = 0;
    for (int n = 0; n < count; ++n) {
        double *transition = transitions + n * transition_size(l), here[RESULTS];
        int status = OPTIMAL;
        const double target = target_of(l, transition, &status);
        if (status != OPTIMAL || evaluate_action(l, transition, here) != OPTIMAL) continue;
        errors[kept] = target - here[VALUE];
        kept += scaled_slope(l, slopes + kept * l->is.parameters);
    }
    return kept;
}

/* Turns one more equation into a triangular system with as many rows as there are parameters. */
static void absorb_equation(learner *l, double *slope, double error)
{
    const int np = l->is.parameters;
    for (int i = 0; i < np; ++i) {
        double *row = l->rows + i * np + i;
        if (slope[i] == 0) continue;
        const double length = hypot(*row, slope[i]), cosine = *row / length, sine = slope[i] / length;
        rotate(np - i, cosine, sine, row, slope + i);
        rotate(1, cosine, sine, l->aims + i, &error);
    }
}

/* The length of the vector of errors. It also leaves the equations rows y = aims. */
static double measure_errors(learner *l, double *transitions, int count, int rows)
{
    const int np = l->is.parameters;
    double sum = 0;
    clear(rows * np, l->rows);
    clear(rows, l->aims);
    for (int n = 0; n < count; ++n) {
        double here[RESULTS];
        if (isnan(l->targets[n])) continue;
        (void)evaluate_action(l, transitions + n * transition_size(l), here);
        const double error = l->targets[n] - here[VALUE];
        sum += error * error;
        l->slacks[n] = here[TOTAL_SLACK];
        if (!scaled_slope(l, count > rows ? l->row : l->rows + n * np)) continue;
        if (count > rows)
            absorb_equation(l, l->row, error);
        else
            l->aims[n] = error;
    }
    return sqrt(sum);
}

/* Each equation has a variable for its miss, so that the step is a nearest point. */
static int pose_equations(learner *l, int rows)
{
    const int np = l->is.parameters;
    const double steepness = length_of(rows * np, l->rows);
    if (!(steepness > 0 && steepness < HUGE_VAL)) return 0;
    l->q = &l->model;
    start_nearest(l->q, np + rows);
    for (int r = 0; r < rows; ++r) {
        clear(np + rows, l->row);
        add_scaled(np, 1 / steepness, l->rows + r * np, l->row);
        l->row[np + r] = PROXIMITY;
        if (!impose(l->q, l->row, dot(np, l->row, l->q->y) - l->aims[r] / steepness, NONE)) return 0;
        l->q->equalities = l->q->count;
    }
    scale_by(np + rows, smaller(1, LONGEST_MOVE / length_of(np, l->q->y)), l->q->y);
    return 1;
}

/* Linearises the room of the constraints that are half full, so that few trials overfill them. */
static void foresee_crowding(learner *l)
{
    const controller *mpc = &l->is.mpc;
    mpc->crowding(mpc->workspace, l->crowding);
    for (int i = 0; i < l->is.constraints; ++i) {
        l->room[i] = l->crowding[i] < 0.5 ? HUGE_VAL : larger(l->most_crowding[i] - l->crowding[i] - CROWDING_ALLOWANCE, 0);
        if (l->room[i] == HUGE_VAL) continue;
        mpc->crowding_gradient(mpc->workspace, i, l->gradient);
        learner_scale_gradient(l, l->gradient, l->crowding_rows + i * l->is.parameters);
    }
}

static int solve_model(learner *l)
{
    const int np = l->is.parameters;
    l->q = &l->model;
    for (int round = 0, was_cut = 1; was_cut && round < MAX_CUTS; ++round) {
        if (!make_safe(l)) return 0;
        was_cut = 0;
        for (int i = 0; i < l->is.constraints; ++i) {
            const double *slope = l->crowding_rows + i * np;
            const double excess = l->room[i] < HUGE_VAL ? dot(np, slope, l->model.y) - l->room[i] : 0;
            if (!(excess > 1e-9)) continue;
            clear(l->model.size, l->row);
            copy(np, slope, l->row);
            was_cut |= impose(&l->model, l->row, excess, NONE);
        }
    }
    return 1;
}

/* How far the move would change the errors, by the linear model. */
static double predicted_change(const learner *l, int rows)
{
    double square = 0;
    for (int r = 0; r < rows; ++r) {
        const double change = dot(l->is.parameters, l->rows + r * l->is.parameters, l->q->y);
        square += change * change;
    }
    return sqrt(square);
}

/* The observed actions often lie on a tightened constraint. The least growth of the tube would then raise Q to any
 * target, through the penalty, which is no cost of the plant. So a trial may not add slack to them. */
static finding judge_trial(learner *l, double *transitions, int count, double *error)
{
    finding found = HOLDS;
    double sum = 0;
    for (int n = 0; n < count && found != IMPOSSIBLE; ++n) {
        double here[RESULTS];
        if (isnan(l->targets[n])) continue;
        if (evaluate_action(l, transitions + n * transition_size(l), here) > RELAXED) return IMPOSSIBLE;
        sum += (l->targets[n] - here[VALUE]) * (l->targets[n] - here[VALUE]);
        if (here[TOTAL_SLACK] > l->slacks[n]) found = worse(found, cut_slack(l, here[TOTAL_SLACK] - l->slacks[n]));
    }
    *error = sqrt(sum);
    return found;
}

/* Q has kinks, where one gradient promises what no step gives. After a poor trial, the gradient there has to
 * promise half as much as the first one does. Returns whether that rules the trial out. */
static int learn_from_trial(learner *l, double *transitions, int count, double error, double found)
{
    const int np = l->is.parameters;
    clear(l->model.size, l->row);
    for (int n = 0; n < count; ++n) {
        double here[RESULTS];
        if (isnan(l->targets[n])) continue;
        (void)evaluate_action(l, transitions + n * transition_size(l), here);
        if (!scaled_slope(l, l->y_at_trial)) return 0;
        add_scaled(np, (here[VALUE] - l->targets[n]) / found, l->y_at_trial, l->row);
    }
    const double bound = larger(error - found + dot(np, l->row, l->projection.y), 0);
    add_scaled(np, 0.5, l->descent, l->row);
    const double excess = dot(np, l->row, l->model.y) - bound;
    return excess > 0 && impose(&l->model, l->row, excess, NONE);
}

/* Returns the error at the first trial that gains enough, or else `error`. */
static double take_step(learner *l, double *transitions, int count, int rows, double error, double stalled)
{
    const int np = l->is.parameters;
    foresee_crowding(l);
    clear(np, l->descent);
    for (int r = 0; r < rows; ++r) add_scaled(np, l->aims[r] / error, l->rows + r * np, l->descent);
    for (int trial = 0; trial < MAX_TRIALS; ++trial) {
        if (!solve_model(l)) break;
        const double length = length_of(np, l->model.y), fraction = smaller(1, l->radius / length);
        if (!(fraction * predicted_change(l, rows) > smaller(stalled, error / 2))) break;
        start_trial(l, fraction, l->model.y);
        finding fit = WAS_CUT;
        double found = error;
        for (int cuts = 0; fit == WAS_CUT && cuts <= MAX_CUTS; ++cuts)
            fit = try_move(l, l->is.constrains_slack) ? judge_trial(l, transitions, count, &found) : IMPOSSIBLE;
        if (fit == HOLDS && error - found > larger(0.2 * dot(np, l->descent, l->projection.y), 0)) return found;
        if (fit != HOLDS || !learn_from_trial(l, transitions, count, error, found)) l->radius = fraction * length / 2;
    }
    return error;
}

void learner_fit(learner *l, double *transitions, int count)
{
    const int np = l->is.parameters, rows = count < np ? count : np;
    double negligible = 0, stalled = 0;
    l->radius = LONGEST_MOVE;
    for (int n = 0; n < count; ++n) {
        int status = OPTIMAL;
        l->targets[n] = target_of(l, transitions + n * transition_size(l), &status);
        negligible = larger(l->is.clearance * fabs(l->targets[n]), negligible);
    }
    for (int step = 0; step < MAX_FIT_STEPS; ++step) {
        const double error = measure_errors(l, transitions, count, rows);
        if (step == 0) negligible = larger(FIT_TOLERANCE * error, negligible);
        copy(np, l->aim, l->base);
        if (!(error > negligible) || !pose_equations(l, rows)) return;
        if (step == 0) stalled = STALL_TOLERANCE * predicted_change(l, rows);
        const double lowered = take_step(l, transitions, count, rows, error, stalled);
        if (!(lowered < error)) return;
        copy(np, l->trial, l->aim);
        choose_metric(l);
        if (lowered <= negligible || (rows == 1 && error - lowered <= smaller(stalled, error / 2))) return;
    }
}

/* One Gauss-Newton step, with no line search. It overwrites `slopes`. */
void learner_solve(learner *l, double *slopes, double *errors, int count)
{
    const int np = l->is.parameters, rows = count < np ? count : np;
    clear(rows * np, l->rows);
    clear(rows, l->aims);
    for (int n = 0; count > rows && n < count; ++n) absorb_equation(l, slopes + n * np, errors[n]);
    if (count == rows) {
        copy(rows * np, slopes, l->rows);
        copy(rows, errors, l->aims);
    }
    copy(np, l->old, l->base);
    foresee_crowding(l);
    if (pose_equations(l, rows) && solve_model(l)) learner_project(l, l->model.y);
}
