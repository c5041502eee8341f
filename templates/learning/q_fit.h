/* The safe parameters nearest to the old ones that minimise the squared temporal-difference errors, by proximal
 * Gauss-Newton steps with a line search. */

enum { MAX_FIT_STEPS = 20, MAX_LINE_HALVINGS = 6 };
/* The fit ends when the error, or one step's gain, is below this fraction of the first error. */
#define FIT_TOLERANCE 1e-3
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

/* The length of the vector of errors. With `rows`, it also leaves that many equations rows y = aims. */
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
        if (rows == 0 || !scaled_slope(l, count > rows ? l->row : l->rows + n * np)) continue;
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
    start_nearest(&l->q, np + rows);
    for (int r = 0; r < rows; ++r) {
        clear(np + rows, l->row);
        add_scaled(np, 1 / steepness, l->rows + r * np, l->row);
        l->row[np + r] = PROXIMITY;
        if (!impose(&l->q, l->row, dot(np, l->row, l->q.y) - l->aims[r] / steepness, NONE)) return 0;
        l->q.equalities = l->q.count;
    }
    scale_by(np + rows, smaller(1, LONGEST_MOVE / length_of(np, l->q.y)), l->q.y);
    return 1;
}

static double predicted_gain(const learner *l, int rows, double error)
{
    double square = error * error;
    for (int r = 0; r < rows; ++r) {
        const double change = dot(l->is.parameters, l->rows + r * l->is.parameters, l->q.y);
        square -= change * (2 * l->aims[r] - change);
    }
    return error - sqrt(larger(square, 0));
}

/* Returns the error at the first trial that lowers it, or else `error`. */
static double search_line(learner *l, double *transitions, int count, double error)
{
    const int np = l->is.parameters;
    copy(np, l->q.y, l->move);
    for (int halving = 0; halving <= MAX_LINE_HALVINGS; ++halving) {
        if (try_move(l, l->is.constrains_slack)) {
            const double found = measure_errors(l, transitions, count, 0);
            if (found < error) return found;
        }
        scale_by(np, 0.5, l->move);
        start_nearest(&l->q, np);
        copy(np, l->move, l->q.y);
    }
    return error;
}

void learner_fit(learner *l, double *transitions, int count)
{
    const int np = l->is.parameters, rows = count < np ? count : np;
    double negligible = 0;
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
        if (!make_safe(l) || predicted_gain(l, rows, error) <= negligible) return;
        const double lowered = search_line(l, transitions, count, error);
        if (!(lowered < error)) return;
        copy(np, l->trial, l->aim);
        choose_metric(l);
        if (lowered <= negligible || error - lowered <= negligible) return;
    }
}
