/* The safe-design constraints, as cutting planes on the move in l->q->
 *
 * Each is evaluated exactly at the trial, and linearised there only if it is violated. So a move is accepted
 * only where the constraints themselves hold, even those that are not linear in the parameters. */

/* What examining a trial found. Later values override earlier ones. */
typedef enum { HOLDS, WAS_CUT, IMPOSSIBLE } finding;

static inline finding worse(finding a, finding b) { return a > b ? a : b; }

/* Imposes that a function with the gradient l->gradient at the trial falls by `excess`. */
static finding cut(learner *l, double excess)
{
    const int np = l->is.parameters;
    clear(l->q->size, l->row);
    learner_scale_gradient(l, l->gradient, l->row);
    for (int i = 0; i < np; ++i) excess += l->row[i] * (l->q->y[i] - l->y_at_trial[i]);
    if (excess <= 0) return WAS_CUT; /* by an earlier cut of this round */
    const double length = length_of(np, l->row);
    if (!(length > 0 && length < HUGE_VAL)) return IMPOSSIBLE;
    scale_by(np, 1 / length, l->row);
    return impose(l->q, l->row, excess / length, NONE) ? WAS_CUT : IMPOSSIBLE;
}

/* The same for a function of the data with the slopes l->slopes, which it clears. */
static finding cut_data(learner *l, double excess)
{
    l->is.mpc.pull_back(l->is.mpc.workspace, l->trial, l->slopes, l->gradient);
    clear(l->is.data, l->slopes);
    return cut(l, excess);
}

/* Clips the trial where it passes a bound by rounding alone. */
static finding keep_bounds(learner *l)
{
    const setting *is = &l->is;
    finding found = HOLDS;
    for (int i = 0; i < is->parameters; ++i) {
        const double clipped = smaller(larger(l->trial[i], is->lower[i]), is->upper[i]), beyond = l->trial[i] - clipped;
        if (fabs(beyond) <= 1e-12 * (fabs(clipped) + fabs(l->base[i]) + is->scale[i])) {
            l->trial[i] = clipped;
            continue;
        }
        clear(is->parameters, l->gradient);
        l->gradient[i] = copysign(1, beyond);
        found = worse(found, cut(l, fabs(beyond)));
    }
    return found;
}

/* The slopes of normal' w in the model, for the disturbance w of a hull's point. */
static void set_model_slopes(learner *l, const double *normal, const double *point)
{
    const setting *is = &l->is;
    for (int i = 0; point && i < is->disturbances; ++i) {
        if (is->at_b != NONE) l->slopes[is->at_b + i] = -normal[i];
        if (is->at_model != NONE)
            add_scaled(stage_size(l), -normal[i], point + is->disturbances, l->slopes + is->at_model + i * stage_size(l));
    }
}

static finding keep_inside_facets(learner *l)
{
    const setting *is = &l->is;
    finding found = HOLDS;
    for (int i = 0; i < is->set_size && found != IMPOSSIBLE; ++i) {
        const double *point = farthest_disturbance(l, i);
        const double excess = facet_excess(l, i), clearance = facet_clearance(l, i);
        if (excess <= -KEPT_SHARE * clearance || l->lengths[i] == 0) continue;
        l->slopes[is->at_m + i] = -1;
        if (is->at_M != NONE) copy(is->disturbances, l->w, l->slopes + is->at_M + i * is->disturbances);
        set_model_slopes(l, normal_of(l, i), point);
        const finding outcome = cut_data(l, excess + AIMED_SHARE * clearance);
        /* A facet that cannot move keeps what clearance it has. */
        if (outcome != IMPOSSIBLE || excess > -LEAST_SHARE * clearance / 2) found = worse(found, outcome);
    }
    return found;
}

/* The nearest point of the set, a fixed mix of its vertices, has to pass the disturbance. */
static finding keep_inside_vertices(learner *l)
{
    const setting *is = &l->is;
    const nearest *face = &l->corners.q;
    const double *normal = l->corners.direction;
    const int nw = is->disturbances;
    finding found = HOLDS;
    for (int index = 0; index < l->samples->is.count + is->prior_count && found != IMPOSSIBLE; ++index) {
        for (int corner = corners_of_box(l, index) - 1; corner >= 0; --corner) {
            const double *point = corner_disturbance(l, index, corner);
            if (!is_outside_vertices(l, LEAST_SHARE)) continue;
            double total = 0, excess = 0;
            push_outward(l, 1);
            for (int k = 0; k < face->count; ++k) total += face->multiplier[k];
            for (int k = 0; k < face->count; ++k) {
                const int at = is->at_vertices + face->label[k] * nw;
                const double weight = face->multiplier[k] / total;
                for (int j = 0; j < nw; ++j) excess += weight * normal[j] * (l->pushed[j] - l->data[at + j]);
                add_scaled(nw, -weight, normal, l->slopes + at);
            }
            set_model_slopes(l, normal, point);
            found = worse(found, cut_data(l, excess));
        }
    }
    return found;
}

/* Where the matrix is below its floor in some direction v, v' matrix v has to rise. */
static finding keep_definite(learner *l, int n, int at, const double *floor)
{
    double *root = l->square, *v = l->direction, excess = 0;
    const int failed = at == NONE ? NONE : factor_above_floor(n, l->data + at, floor, root);
    if (failed == NONE) return HOLDS;
    clear(n, v);
    v[failed] = 1;
    for (int j = failed - 1; j >= 0; --j)
        for (int i = j + 1; i <= failed && root[j * n + j] > 0; ++i) v[j] -= root[i * n + j] * v[i] / root[j * n + j];
    for (int i = 0; i < n * n; ++i) {
        l->slopes[at + i] = -v[i / n] * v[i % n];
        excess += l->slopes[at + i] * (l->data[at + i] - 1.01 * floor[i]);
    }
    return cut_data(l, excess);
}

/* c states the plant's real limits, so learning may only tighten them. */
static finding keep_limits(learner *l)
{
    const setting *is = &l->is;
    finding found = HOLDS;
    for (int i = 0; is->at_c != NONE && i < is->constraints; ++i) {
        const double excess = is->least_c[i] - l->data[is->at_c + i];
        if (excess <= 0) continue;
        l->slopes[is->at_c + i] = -1;
        found = worse(found, cut_data(l, excess + is->clearance * fabs(is->least_c[i])));
    }
    return found;
}

/* Puts base + S y in l->trial, and cuts the move wherever that is not safe. */
static finding examine_move(learner *l)
{
    const setting *is = &l->is;
    copy(is->parameters, l->q->y, l->y_at_trial);
    apply_move(l, l->base, l->q->y, l->trial);
    if (!all_finite(is->parameters, l->trial)) return IMPOSSIBLE;
    finding found = keep_bounds(l);
    if (found != HOLDS) return found; /* an expression may be undefined out there */
    is->mpc.expand(is->mpc.workspace, l->trial, l->data);
    if (!all_finite(is->data, l->data)) return IMPOSSIBLE;
    if (has_duties(l)) found = is->at_vertices == NONE ? keep_inside_facets(l) : keep_inside_vertices(l);
    found = worse(found, keep_definite(l, stage_size(l), is->at_H, is->least_H));
    found = worse(found, keep_definite(l, is->states, is->at_P, is->least_P));
    return worse(found, keep_limits(l));
}

/* Returns whether l->trial is safe. */
static int make_safe(learner *l)
{
    finding found = WAS_CUT;
    for (int round = 0; found == WAS_CUT && round < 60 + 10 * stage_size(l); ++round) found = examine_move(l);
    return found == HOLDS;
}
