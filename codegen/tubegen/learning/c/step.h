/* From the old parameters toward an aim, as far as the controller stays feasible. */

/* In the scaled norm, where one is the size of a block. */
#define LONGEST_MOVE 0.5
/* A tube that filled the constraints would block every later step, and fail at the next sample outside W. */
#define MOST_CROWDING 0.9
#define CROWDING_ALLOWANCE 0.005
enum { MAX_CUTS = 8 };

/* Returns zero if there is no solution at the next state to keep feasible. */
int learner_begin(learner *l, double *last_transition)
{
    const controller *mpc = &l->is.mpc;
    mpc->parameters(mpc->workspace, l->old);
    mpc->data(mpc->workspace, l->data);
    copy(l->is.parameters, l->old, l->aim);
    copy(transition_size(l), last_transition, l->guard);
    choose_metric(l);
    mpc->crowding(mpc->workspace, l->most_crowding);
    for (int i = 0; i < l->is.constraints; ++i) l->most_crowding[i] = larger(l->most_crowding[i], MOST_CROWDING);
    l->moved = 0;
    return evaluate_next_state(l, l->guard, l->allowed) <= RELAXED;
}

/* Takes back the slack that the last solve has gained. The sum of slacks has the value's gradient over the penalty,
 * but for terms too small to matter. */
static finding cut_slack(learner *l, double growth)
{
    if (!(growth > 0) || l->is.mpc.value_gradient(l->is.mpc.workspace, l->gradient, NULL) != 0) return IMPOSSIBLE;
    return cut(l, l->overshoot * growth * l->is.penalty);
}

static finding keep_slack(learner *l)
{
    double needed[RESULTS];
    if (evaluate_next_state(l, l->guard, needed) > RELAXED) return IMPOSSIBLE;
    if (needed[LARGEST_SLACK] <= l->allowed[LARGEST_SLACK]) return HOLDS;
    return l->is.constrains_slack ? cut_slack(l, needed[TOTAL_SLACK] - l->allowed[TOTAL_SLACK]) : IMPOSSIBLE;
}

static finding keep_room(learner *l)
{
    const controller *mpc = &l->is.mpc;
    finding found = HOLDS;
    mpc->crowding(mpc->workspace, l->crowding);
    for (int i = 0; i < l->is.constraints; ++i) {
        const double excess = l->crowding[i] - l->most_crowding[i];
        if (excess <= 0) continue;
        mpc->crowding_gradient(mpc->workspace, i, l->gradient);
        found = worse(found, cut(l, l->overshoot * excess + CROWDING_ALLOWANCE));
    }
    return found;
}

/* Makes the move in l->q safe, and gives the result to the controller. Returns whether all went well. */
static int try_move(learner *l, int guarded)
{
    finding found = WAS_CUT;
    for (int cuts = 0; found == WAS_CUT && cuts <= MAX_CUTS; ++cuts) {
        if (!make_safe(l) || l->is.mpc.update(l->is.mpc.workspace, l->trial) != 0) return 0;
        l->moved = 1;
        /* At a kink each cut takes back only a part, so later ones reach farther. */
        l->overshoot = l->overshoot > 0 ? 1.5 * l->overshoot : 1.01;
        found = keep_room(l);
        if (guarded && found == HOLDS) found = keep_slack(l);
    }
    return found == HOLDS;
}

static void start_trial(learner *l, double fraction, const double *move)
{
    l->q = &l->projection;
    l->overshoot = 0;
    start_nearest(l->q, l->is.parameters);
    add_scaled(l->is.parameters, fraction, move, l->q->y);
}

/* Aims at the safe parameters nearest to old + S move. */
void learner_project(learner *l, double *move)
{
    const int np = l->is.parameters;
    double fraction = smaller(1, LONGEST_MOVE / length_of(np, move));
    copy(np, l->old, l->base);
    for (int halving = 0; halving <= l->is.halvings; ++halving, fraction /= 2) {
        start_trial(l, fraction, move);
        if (!make_safe(l)) continue;
        copy(np, l->trial, l->aim);
        return;
    }
}

/* Gives the controller the safe parameters nearest to these, if it takes them. */
int learner_place(learner *l, double *parameters)
{
    copy(l->is.parameters, parameters, l->base);
    l->is.mpc.expand(l->is.mpc.workspace, l->base, l->data);
    if (!all_finite(l->is.data, l->data)) return 0;
    choose_metric(l);
    start_trial(l, 0, l->base);
    return make_safe(l) && l->is.mpc.update(l->is.mpc.workspace, l->trial) == 0;
}

/* The same set with rows as long as before. The metric ignores their lengths, which would otherwise drift. */
static void rescale_rows(learner *l)
{
    const setting *is = &l->is;
    for (int i = 0; i < is->set_size; ++i) {
        double *normal = l->base + is->own_M + i * is->disturbances;
        const double factor = length_of(is->disturbances, l->old + is->own_M + i * is->disturbances) / length_of(is->disturbances, normal);
        if (!(factor < HUGE_VAL)) continue;
        scale_by(is->disturbances, factor, normal);
        l->base[is->own_m + i] *= factor;
    }
}

/* Takes the set's change out of the aim, unless that lowers the value of the last transition. */
void learner_keep_set_from_growing(learner *l)
{
    const setting *is = &l->is;
    const int entries = is->set_size * is->disturbances;
    const int starts[] = {is->own_M, is->own_m, is->own_vertices}, sizes[] = {entries, is->set_size, entries};
    double here[RESULTS], change = 0;
    learner_retreat(l);
    if (evaluate_action(l, l->guard, here) > RELAXED || is->mpc.value_gradient(is->mpc.workspace, l->gradient, NULL) != 0)
        clear(is->parameters, l->gradient);
    for (int block = 0; block < 3; ++block)
        for (int i = starts[block]; i != NONE && i < starts[block] + sizes[block]; ++i) change += l->gradient[i] * (l->aim[i] - l->old[i]);
    for (int block = 0; block < 3 && change >= 0; ++block)
        if (starts[block] != NONE) copy(sizes[block], l->old + starts[block], l->aim + starts[block]);
}

void learner_retreat(learner *l)
{
    if (l->moved) (void)l->is.mpc.update(l->is.mpc.workspace, l->old);
}

/* Returns whether the parameters changed. If no step is accepted, the controller gets the old ones back. */
int learner_advance(learner *l, double fraction)
{
    const int np = l->is.parameters;
    const int has_aim = memcmp(l->aim, l->old, np * sizeof(double)) != 0;
    for (int halving = 0; has_aim && halving <= l->is.halvings; ++halving, fraction /= 2) {
        for (int i = 0; i < np; ++i) l->base[i] = l->old[i] + fraction * (l->aim[i] - l->old[i]);
        if (l->is.rescales_rows) rescale_rows(l);
        start_trial(l, 0, l->old);
        if (try_move(l, 1)) return 1;
    }
    learner_retreat(l);
    return 0;
}
