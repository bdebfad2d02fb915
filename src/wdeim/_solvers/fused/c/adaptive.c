/* Adaptive Runge-Kutta integration with a PI controller. Each lane has its own time and step. */

#define SWITCHES (HAS_EXPLICIT && HAS_IMPLICIT)
#define STAGES (stiff ? IMPLICIT_STAGES : EXPLICIT_STAGES)
#define MOST_STAGES (IMPLICIT_STAGES > EXPLICIT_STAGES ? IMPLICIT_STAGES : EXPLICIT_STAGES)

/* Times count from the start. `end` is that of the step that is being tried. */
typedef struct {
    vec a[N], result[N], slopes[MOST_STAGES * N];
    vec peak, error; /* the largest size so far; the last error, in tolerances */
    vec unresolved_error;        /* the errors of steps that could not be shortened */
    vec stiffness;   /* the evidence in the recent explicit steps */
    mask was_limited; /* whether stability has limited any of them */
    mask unstable;    /* whether the last one was clearly beyond the limit */
    vec vetoes;       /* steps that were accurate enough, but rejected as unstable */
    Reuse reuse;
    Breakpoints breakpoints;
    double t[LANES], h[LANES], end[LANES], until[LANES], unresolved_time[LANES], span;
    Window window[LANES];
    int output[LANES];
} IntegratorState;

FUNCTION void set_stage_times(Tile *m, const IntegratorState *c, double node) {
    double t[LANES];
    if (!TIMED) return;
    EACH_LANE {
        t[l] = inside(c->window[l], m->job->times[0] + c->t[l] + node * (c->end[l] - c->t[l]));
    }
    set_times(m, t);
}

/* At a breakpoint, evaluate f again: the input may have jumped, so FSAL does not hold. */
FUNCTION void pass_breakpoint(Tile *m, IntegratorState *c, mask arrived) {
    const double origin = m->job->times[0];
    VECTOR(slope);
    EACH_LANE if (LANE(arrived)) {
        c->window[l] = between(m->job, origin + c->t[l], origin + c->until[l]);
    }
    set_stage_times(m, c, 0);
    rhs(m, c->a, slope);
    copy_where(arrived, c->slopes, slope);
}

/* For two states. Without atol, the error's norm is held to rtol times the size of the state. */
FUNCTION void tolerances(const Tile *m, const IntegratorState *c, const vec *a, const vec *b, real share,
                         vec *allowed) {
    const Job *job = m->job;
    if (job->atol) EACH(i, N) {
        const vec size = larger(v_fabs(a[i]), v_fabs(b[i]));
        allowed[i] = share * ((real)job->rtol * size + job->atol[i]) + (real)TINY;
    } else {
        vec size = larger((real)TUNED(control, DECAY_FOLLOWED) * c->peak, largest(a));
        if (b != a) size = larger(size, largest(b));
        size = (real)(share * job->rtol / sqrt((double)N)) * size + (real)TINY;
        EACH(i, N) allowed[i] = size;
    }
}

FUNCTION real largest_atol(const Job *job) {
    real atol = 0;
    if (job->atol) EACH(i, N) atol = job->atol[i] > atol ? job->atol[i] : atol;
    return atol;
}

/* What an implicit step costs, in explicit ones. */
#define IMPLICIT_COST (TUNED(switching, COST) + TUNED(switching, COST_PER_UNKNOWN) * N)

/* `before` is the last stage but one, and is overwritten. It has the same time as the result, so the
 * two differ along the fastest active mode. */
FUNCTION void note_stiffness(Tile *m, IntegratorState *c, vec h, vec *before, mask running) {
    const vec *last = c->slopes + (EXPLICIT_STAGES - 1) * N;
    vec size = largest(c->result), cause = splat(0), effect = cause, ahead = cause;
    const vec unit = 1 / (c->peak + size);
    EACH(i, N) {
        const vec moved = (c->result[i] - before[i]) * unit, felt = (last[i] - last[i - N]) * (h * unit);
        cause += moved * moved, effect += felt * felt;
    }
    const mask limited = running & (effect > (real)(TUNED(switching, STIFF_STEP) * TUNED(switching, STIFF_STEP)) * cause);
    mask for_it = limited;
    if (any_lane(limited)) {
        size = larger(size, (real)TUNED(control, DECAY_FOLLOWED) * c->peak);
        const vec allowed = (real)m->job->rtol * size + largest_atol(m->job);
        /* The curvature tells the amplitude, where an offset makes it smaller than the state. */
        EACH(i, N) before[i] = c->result[i] - c->a[i];
        const vec change = largest(before);
        EACH(i, N) before[i] = last[i] - c->slopes[i];
        const vec bend = h * largest(before) - (real)TUNED(switching, RINGING) * allowed;
        const vec amplitude = pick(bend > 0, smaller(change * (change / bend), size), size);
        const vec reach = v_pow(allowed, splat(0.2)) * v_pow(amplitude, splat(0.8));
        for_it &= (real)IMPLICIT_COST * change <= (real)TUNED(switching, REACH) * reach;
    }
    /* A tight tolerance can also keep the steps of a stiff model well inside the stable range. */
    EACH_LANE LANE(ahead) = (real)((c->span - c->t[l]) / c->h[l]);
    for_it |= running & (m->steps > (real)(m->job->max_steps / TUNED(switching, PATIENCE)))
              & (ahead > (real)m->job->max_steps - m->steps);
    c->stiffness += truth(for_it) - truth(running & NOT(for_it) & (c->stiffness > 0));
    c->was_limited |= limited;
    const real beyond = TUNED(switching, UNSTABLE_STEP) * TUNED(switching, UNSTABLE_STEP);
    c->unstable = running & (effect > beyond * cause + (real)pow(EPS, 1.5));
}

FUNCTION void explicit_stages(Tile *m, IntegratorState *c, vec h, mask running) {
    VECTOR(before);
    for (int stage = 1; stage < EXPLICIT_STAGES; stage++) {
        if (SWITCHES && stage == EXPLICIT_STAGES - 1) copy(before, c->result);
        combine(c->result, c->a, h, EXPLICIT_KNOWN[stage - 1], c->slopes, stage);
        set_stage_times(m, c, EXPLICIT_NODES[stage]);
        rhs(m, c->result, c->slopes + stage * N);
    }
    if (SWITCHES) note_stiffness(m, c, h, before, running);
}

/* The stages of an ESDIRK step. The result marks the lanes in which all have converged. */
FUNCTION mask implicit_stages(Tile *m, IntegratorState *c, vec h, mask solved) {
    Equation e = {c->a, (real)IMPLICIT_DIAGONAL * h, splat(1)};
    const mask fresh = solved & is_stale(c->reuse, e.step, TUNED(embedded, STEP_MISMATCH), 1);
    VECTOR(known); VECTOR(allowed);
    LOCAL(Iterate, p, 1);
    if (any_lane(fresh)) {
        set_stage_times(m, c, 0);
        renew(m, &c->reuse, fresh, &e, 0);
    }
    e.known = known;
    for (int stage = 1; stage < IMPLICIT_STAGES; stage++) {
        combine(known, c->a, h, IMPLICIT_KNOWN[stage - 1], c->slopes, stage);
        combine(p->z, c->a, h, IMPLICIT_GUESS[stage - 1], c->slopes, stage);
        set_stage_times(m, c, IMPLICIT_NODES[stage]);
        begin_chord(m, &e, p);
        tolerances(m, c, p->z, p->z, TUNED(embedded, NEWTON_SHARE), allowed);
        solved = finish_chord(m, &e, p, allowed, TUNED(embedded, NEWTON_RATE), solved, TUNED(chord, MAX_ITERATIONS),
                              &c->reuse);
        stage_slope(&e, p->z, c->slopes + stage * N);
    }
    copy(c->result, p->z);
    return solved;
}

FUNCTION vec step_factor(const IntegratorState *c, int stiff, vec error, mask solved) {
    const mask retried = c->error > 1;
    const vec order = splat(stiff ? IMPLICIT_ORDER : EXPLICIT_ORDER), one = splat(1);
    vec factor = (real)TUNED(control, SAFETY) * v_pow(error, -1 / order);
    if (stiff) factor = pick((factor > 1) & (factor < (real)TUNED(control, WORTH_GROWING)), one, factor);
    else {
        const vec before = larger(c->error, splat(TUNED(control, LEAST_REMEMBERED)));
        const vec trend = v_pow(v_pow(error, splat(TUNED(control, PRESENT))) * before, splat(TUNED(control, MEMORY)));
        factor = pick((error > 0) & (error <= 1) & NOT(retried), factor * trend, factor);
    }
    factor = smaller(factor, pick(retried, one, splat(TUNED(control, GROW))));
    factor = pick(factor > (real)TUNED(control, SHRINK), factor, splat(TUNED(control, SHRINK)));
    /* If Newton failed with an old inverse, a new one comes first. */
    return pick(solved, factor, pick(retried, splat(TUNED(control, NEWTON_SHRINK)), splat(TUNED(control, STALE_SHRINK))));
}

/* Dense output: record the output times that lie within the accepted steps. */
FUNCTION void interpolate(Tile *m, IntegratorState *c, int stiff, vec h, mask accepted) {
    const Job *job = m->job;
    const vec *last = c->slopes + (STAGES - 1) * N;
    VECTOR(quartic); VECTOR(z);
    for (int count = 0;; count++) {
        vec x = splat(0);
        mask due = accepted;
        EACH_LANE {
            const int left = c->output[l] < job->time_count;
            const double t = left ? job->times[c->output[l]] - job->times[0] : INFINITE;
            if (LANE(due) && t <= c->end[l]) LANE(x) = (real)((t - c->t[l]) / (c->end[l] - c->t[l]));
            else LANE(due) = 0;
        }
        if (!any_lane(due)) return;
        if (!count) combine(quartic, 0, h, stiff ? IMPLICIT_DENSE : EXPLICIT_DENSE, c->slopes, STAGES);
        EACH(i, N) {
            const vec change = c->result[i] - c->a[i], early = h * c->slopes[i] - change;
            const vec late = change - h * last[i] - early;
            z[i] = c->a[i] + x * (change + (1 - x) * (early + x * (late + (1 - x) * quartic[i])));
        }
        record(m, z, due, c->output);
        EACH_LANE c->output[l] += LANE(due) != 0;
    }
}

FUNCTION void attempt(Tile *m, IntegratorState *c, int stiff, mask running) {
    VECTOR(estimate); VECTOR(weighted);
    vec h = splat(0);
    mask arrives = NO_LANES, cornered = NO_LANES, unfinished = NO_LANES, solved = ALL_LANES;
    EACH_LANE {
        const double shortest = TUNED(control, SHORTEST) * TIME_EPS * (c->t[l] + TIME_EPS * c->span);
        const double wanted = c->h[l] > shortest ? c->h[l] : shortest;
        LANE(arrives) = -(c->t[l] + TUNED(control, STRETCH) * wanted >= c->until[l]);
        LANE(cornered) = -(c->h[l] <= shortest);
        c->end[l] = !LANE(running) ? c->t[l] : LANE(arrives) ? c->until[l] : c->t[l] + wanted;
        LANE(h) = (real)(c->end[l] - c->t[l]);
    }
    if (HAS_EXPLICIT && !stiff) explicit_stages(m, c, h, running);
    else if (HAS_IMPLICIT) solved = implicit_stages(m, c, h, running);

    combine(estimate, 0, h, stiff ? IMPLICIT_ERROR : EXPLICIT_ERROR, c->slopes, STAGES);
    tolerances(m, c, c->a, c->result, 1, weighted);
    EACH(i, N) weighted[i] = estimate[i] / weighted[i];
    vec error = v_sqrt(dot(weighted, weighted) / splat(N));
    if (SWITCHES && !stiff) {
        const mask vetoed = c->unstable & (error <= 1) & (c->vetoes < TUNED(switching, MOST_VETOES));
        error = pick(vetoed, splat(TUNED(switching, UNSTABLE_ERROR)), error), c->vetoes += truth(vetoed);
    }
    const vec size = largest(c->result), worst = largest(estimate), factor = step_factor(c, stiff, error, solved);
    const mask sound = is_finite(size + worst);
    /* A jump from a zero state has no relative accuracy at any step size. Its error is judged at the end. */
    cornered &= running & NOT(solved & (error <= 1));
    const mask accepted = running & solved & sound & ((error <= 1) | cornered);
    m->status = flag(m->status, cornered & NOT(sound), NOT_FINITE);
    m->status = flag(m->status, cornered & NOT(solved), STEP_TOO_SMALL);

    interpolate(m, c, stiff, h, accepted);
    copy_where(accepted, c->a, c->result);
    copy_where(accepted, c->slopes, c->slopes + (STAGES - 1) * N);
    c->peak = pick(accepted & (size > c->peak), size, c->peak);
    c->error = pick(running, pick(solved & sound, error, splat(2)), c->error);
    c->unresolved_error += pick(accepted & cornered, worst, splat(0));
    m->steps += truth(running);
    arrives &= accepted;
    EACH_LANE if (LANE(running)) {
        const double next = LANE(factor) * (c->end[l] - c->t[l]);
        /* A step that was cut short by a breakpoint says little about the next. */
        if (!LANE(arrives) || next > c->h[l]) c->h[l] = next;
        if (LANE(accepted)) c->t[l] = c->end[l];
        if (LANE(accepted) && LANE(cornered)) c->unresolved_time[l] = c->t[l];
        LANE(unfinished) = -(c->t[l] < c->span);
    }
    m->status = flag(m->status, unfinished & (m->steps >= (real)m->job->max_steps), STEP_LIMIT);
    if (any_lane(arrives & unfinished)) {
        find_breakpoints(m, &c->breakpoints, arrives & unfinished, c->t, 0, c->until);
        pass_breakpoint(m, c, arrives & unfinished);
    }
}

/* Step with one method until each member has ended, failed, or is left to the next method. Then
 * those fail whose steps that could not be shortened erred too much. */
FUNCTION void march(Tile *m, IntegratorState *c, int stiff) {
    if (stiff) forget_inverse(m, &c->reuse);
    while (!STOPPED) {
        mask running = m->status == 0;
        EACH_LANE {
            const int leaves = SWITCHES && !stiff && LANE(c->stiffness) >= TUNED(switching, EVIDENCE)
                               && (c->span - c->t[l]) / c->h[l] > TUNED(switching, STEPS_AHEAD) * IMPLICIT_COST;
            if (leaves || !(c->t[l] < c->span)) LANE(running) = 0;
        }
        if (!any_lane(running)) break;
        attempt(m, c, stiff, running);
    }
    const mask is_unresolved = c->unresolved_error > (real)m->job->rtol * c->peak + largest_atol(m->job);
    EACH_LANE if (LANE(is_unresolved) && (LANE(m->status) ? LANE(m->status) == STEP_LIMIT : c->t[l] >= c->span)) {
        LANE(m->status) = STEP_TOO_SMALL, c->t[l] = c->unresolved_time[l];
    }
}

/* Put the `wanted` lanes at the start. */
FUNCTION void begin_course(Tile *m, IntegratorState *c, const vec *a, mask wanted) {
    const vec size = largest(a), zero = splat(0);
    m->status = pick(wanted, zero, m->status), m->spoiled = pick(wanted, zero, m->spoiled);
    c->error = pick(wanted, splat(1), c->error), c->unresolved_error = pick(wanted, zero, c->unresolved_error);
    c->was_limited &= NOT(wanted);
    copy_where(wanted, c->a, a);
    EACH_LANE if (LANE(wanted)) c->t[l] = c->end[l] = c->unresolved_time[l] = 0, c->output[l] = 0;
    record(m, a, wanted, c->output);
    const vec least = (real)TUNED(adaptive, AT_REST) * begin_breakpoints(m, &c->breakpoints, a, wanted, c->t, c->until);
    c->peak = pick(wanted, larger(size, least / (real)TUNED(control, DECAY_FOLLOWED)), c->peak);
    pass_breakpoint(m, c, wanted);
    const vec speed = largest(c->slopes), h = (real)TUNED(control, FIRST_CHANGE) * size / speed;
    EACH_LANE if (LANE(wanted)) {
        c->h[l] = c->span * fmin(fmax(LANE(h) / c->span, TUNED(control, FIRST_LEAST)), TUNED(control, FIRST_MOST));
        c->output[l] = 1;
    }
    m->status = flag(m->status, wanted & NOT(is_finite(speed)), NOT_FINITE);
}

/* A member that fails after stability has limited a step starts again, with the implicit method. If
 * it fails again, the first failure is the one that is reported. */
FUNCTION void go_on_implicitly(Tile *m, IntegratorState *c, const vec *a) {
    vec first = splat(0);
    double when[LANES] = {0};
    /* Stability has kept the explicit steps short, so the first implicit one can be longer. */
    EACH_LANE c->h[l] *= TUNED(switching, HANDOVER_GROWTH);
    EACH(round, 2) {
        const mask again = c->was_limited & (m->status != 0) & (m->steps < (real)m->job->max_steps);
        first = pick(again, m->status, first);
        EACH_LANE if (LANE(again)) when[l] = c->t[l];
        if (any_lane(again)) begin_course(m, c, a, again);
        mask running = m->status == 0;
        EACH_LANE if (!(c->t[l] < c->span)) LANE(running) = 0;
        if (any_lane(running)) march(m, c, 1);
    }
    EACH_LANE if (LANE(first) && LANE(m->status)) LANE(m->status) = LANE(first), c->t[l] = when[l];
}

FUNCTION void integrate(Tile *m, vec *a) {
    const Job *job = m->job;
    LOCAL(IntegratorState, c, 1);
    if (job->time_count == 1) {
        record_all(m, a, 0);
        return;
    }
    c->span = job->times[job->time_count - 1] - job->times[0];
    c->peak = c->error = c->unresolved_error = c->stiffness = c->vetoes = splat(0), c->was_limited = NO_LANES;
    EACH(i, N) c->a[i] = c->slopes[i] = splat(0);
    begin_course(m, c, a, ALL_LANES);
    march(m, c, !HAS_EXPLICIT);
    if (SWITCHES) go_on_implicitly(m, c, a);
    EACH_LANE m->failed_at[l] = job->times[0] + c->t[l];
}
