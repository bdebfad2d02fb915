/* Integration under error control. Each lane has its own time and step. */

#define STAGES (int)(sizeof EXPLICIT_NODES / sizeof *EXPLICIT_NODES)

/* Times count from the start. `end` is that of the step that is being tried. */
typedef struct {
    vec a[N], result[N], slopes[STAGES * N];
    vec peak, error; /* the largest size so far; the last error, in tolerances */
    vec debt;        /* the errors of steps that could not be shortened */
    vec stiffness;   /* recent steps that stability has limited */
    Wear wear;
    Stops stops;
    double t[LANES], h[LANES], end[LANES], until[LANES], debt_time[LANES], span;
    Window window[LANES];
    int output[LANES];
} Course;

FUNCTION void set_stage_times(Tile *m, const Course *c, double node) {
    double t[LANES];
    if (!TIMED) return;
    EACH_LANE {
        t[l] = inside(c->window[l], m->job->times[0] + c->t[l] + node * (c->end[l] - c->t[l]));
    }
    set_times(m, t);
}

/* Those who are at a stop take the slope on its far side. */
FUNCTION void pass_stop(Tile *m, Course *c, mask arrived) {
    const double origin = m->job->times[0];
    vec slope[N];
    EACH_LANE if (LANE(arrived)) {
        c->window[l] = between(m->job, origin + c->t[l], origin + c->until[l]);
    }
    set_stage_times(m, c, 0);
    rhs(m, c->a, slope);
    copy_where(arrived, c->slopes, slope);
}

/* For two states. Without atol, the error's norm is held to rtol times the size of the state. */
FUNCTION void tolerances(const Tile *m, const Course *c, const vec *a, const vec *b, real share,
                         vec *allowed) {
    const Job *job = m->job;
    if (job->atol) EACH(i, N) {
        const vec size = larger(v_fabs(a[i]), v_fabs(b[i]));
        allowed[i] = share * ((real)job->rtol * size + job->atol[i]) + (real)TINY;
    } else {
        vec size = larger((real)CONTROL_DECAY_FOLLOWED * c->peak, largest(a));
        if (b != a) size = larger(size, largest(b));
        size = (real)(share * job->rtol / sqrt((double)N)) * size + (real)TINY;
        EACH(i, N) allowed[i] = size;
    }
}

FUNCTION void explicit_stages(Tile *m, Course *c, vec h, mask running) {
    const vec *last = c->slopes + (STAGES - 1) * N;
    const real most = (real)m->job->max_steps;
    vec cause[N], effect[N], ahead = splat(0);
    for (int stage = 1; stage < STAGES; stage++) {
        if (stage == STAGES - 1) copy(cause, c->result);
        combine(c->result, c->a, h, EXPLICIT_KNOWN[stage - 1], c->slopes, stage);
        set_stage_times(m, c, EXPLICIT_NODES[stage]);
        rhs(m, c->result, c->slopes + stage * N);
    }
    /* The last two stages share their time, so their differences show the fastest active mode. */
    const vec unit = c->peak + largest(c->result);
    EACH(i, N) cause[i] = (c->result[i] - cause[i]) / unit, effect[i] = (last[i] - last[i - N]) * (h / unit);
    mask limited = dot(effect, effect) > (real)(CONTROL_STIFF_STEP * CONTROL_STIFF_STEP) * dot(cause, cause);
    /* A tight tolerance can also keep the steps of a stiff model well inside the stable range. */
    EACH_LANE LANE(ahead) = (real)((c->span - c->t[l]) / c->h[l]);
    limited |= (m->steps > (real)(m->job->max_steps / CONTROL_PATIENCE)) & (ahead > most);
    c->stiffness += truth(running & limited) - truth(running & NOT(limited) & (c->stiffness > 0));
}

/* The result is who has solved them all. */
FUNCTION mask implicit_stages(Tile *m, Course *c, vec h, mask solved) {
    Equation e = {c->a, (real)IMPLICIT_DIAGONAL * h, splat(1)};
    const mask fresh = solved & is_stale(c->wear, e.step, CONTROL_STEP_MISMATCH, 1);
    vec known[N], allowed[N];
    Iterate p;
    if (any_lane(fresh)) {
        set_stage_times(m, c, 0);
        renew(m, &c->wear, fresh, &e, 0);
    }
    e.known = known;
    for (int stage = 1; stage < STAGES; stage++) {
        combine(known, c->a, h, IMPLICIT_KNOWN[stage - 1], c->slopes, stage);
        combine(p.z, c->a, h, IMPLICIT_GUESS[stage - 1], c->slopes, stage);
        set_stage_times(m, c, IMPLICIT_NODES[stage]);
        begin_chord(m, &e, &p);
        tolerances(m, c, p.z, p.z, CONTROL_NEWTON_SHARE, allowed);
        solved = finish_chord(m, &e, &p, allowed, CONTROL_NEWTON_RATE, solved, CHORD_MAX_ITERATIONS,
                              &c->wear);
        stage_slope(&e, p.z, c->slopes + stage * N);
    }
    copy(c->result, p.z);
    return solved;
}

FUNCTION vec step_factor(const Course *c, int stiff, vec error, mask solved) {
    const mask retried = c->error > 1;
    const vec order = splat(stiff ? IMPLICIT_ORDER : EXPLICIT_ORDER), one = splat(1);
    vec factor = (real)CONTROL_SAFETY * v_pow(error, -1 / order);
    if (stiff) factor = pick((factor > 1) & (factor < (real)CONTROL_WORTH_GROWING), one, factor);
    else {
        const vec before = larger(c->error, splat(CONTROL_LEAST_REMEMBERED));
        const vec trend = v_pow(v_pow(error, splat(CONTROL_PRESENT)) * before, splat(CONTROL_MEMORY));
        factor = pick((error > 0) & (error <= 1) & NOT(retried), factor * trend, factor);
    }
    factor = smaller(factor, pick(retried, one, splat(CONTROL_GROW)));
    factor = pick(factor > (real)CONTROL_SHRINK, factor, splat(CONTROL_SHRINK));
    /* If Newton failed with an old inverse, a new one comes first. */
    return pick(solved, factor, pick(retried, splat(CONTROL_NEWTON_SHRINK), splat(CONTROL_STALE_SHRINK)));
}

/* Record the output times within the accepted steps, from the method's interpolant. */
FUNCTION void interpolate(Tile *m, Course *c, int stiff, vec h, mask accepted) {
    const Job *job = m->job;
    const vec *last = c->slopes + (STAGES - 1) * N;
    vec bump[N], z[N];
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
        if (!count) combine(bump, 0, h, stiff ? IMPLICIT_BUMP : EXPLICIT_BUMP, c->slopes, STAGES);
        EACH(i, N) {
            const vec change = c->result[i] - c->a[i], early = h * c->slopes[i] - change;
            const vec late = change - h * last[i] - early;
            z[i] = c->a[i] + x * (change + (1 - x) * (early + x * (late + (1 - x) * bump[i])));
        }
        record(m, z, due, c->output);
        EACH_LANE c->output[l] += LANE(due) != 0;
    }
}

FUNCTION void attempt(Tile *m, Course *c, int stiff, mask running) {
    vec h = splat(0), estimate[N], weighted[N];
    mask arrives = NO_LANES, cornered = NO_LANES, unfinished = NO_LANES, solved = ALL_LANES;
    EACH_LANE {
        const double shortest = CONTROL_SHORTEST * TIME_EPS * (c->t[l] + TIME_EPS * c->span);
        const double wanted = c->h[l] > shortest ? c->h[l] : shortest;
        LANE(arrives) = -(c->t[l] + CONTROL_STRETCH * wanted >= c->until[l]);
        LANE(cornered) = -(c->h[l] <= shortest);
        c->end[l] = !LANE(running) ? c->t[l] : LANE(arrives) ? c->until[l] : c->t[l] + wanted;
        LANE(h) = (real)(c->end[l] - c->t[l]);
    }
    if (!ESDIRK5 && !stiff) explicit_stages(m, c, h, running);
    else if (!DOPRI5) solved = implicit_stages(m, c, h, running);

    combine(estimate, 0, h, stiff ? IMPLICIT_ERROR : EXPLICIT_ERROR, c->slopes, STAGES);
    tolerances(m, c, c->a, c->result, 1, weighted);
    EACH(i, N) weighted[i] = estimate[i] / weighted[i];
    const vec error = v_sqrt(dot(weighted, weighted) / splat(N)), size = largest(c->result);
    const vec worst = largest(estimate), factor = step_factor(c, stiff, error, solved);
    const mask sound = is_finite(size + worst);
    /* A jump from rest has no relative accuracy at any step. It is judged at the end of the run. */
    cornered &= running & NOT(solved & (error <= 1));
    const mask accepted = running & solved & sound & ((error <= 1) | cornered);
    m->status = flag(m->status, cornered & NOT(sound), NOT_FINITE);
    m->status = flag(m->status, cornered & NOT(solved), STEP_TOO_SMALL);

    interpolate(m, c, stiff, h, accepted);
    copy_where(accepted, c->a, c->result);
    copy_where(accepted, c->slopes, c->slopes + (STAGES - 1) * N);
    c->peak = pick(accepted & (size > c->peak), size, c->peak);
    c->error = pick(running, pick(solved & sound, error, splat(2)), c->error);
    c->debt += pick(accepted & cornered, worst, splat(0));
    m->steps += truth(running);
    arrives &= accepted;
    EACH_LANE if (LANE(running)) {
        const double next = LANE(factor) * (c->end[l] - c->t[l]);
        /* A step that was cut short by a stop says little about the next. */
        if (!LANE(arrives) || next > c->h[l]) c->h[l] = next;
        if (LANE(accepted)) c->t[l] = c->end[l];
        if (LANE(accepted) && LANE(cornered)) c->debt_time[l] = c->t[l];
        LANE(unfinished) = -(c->t[l] < c->span);
    }
    m->status = flag(m->status, unfinished & (m->steps >= (real)m->job->max_steps), STEP_LIMIT);
    if (any_lane(arrives & unfinished)) {
        find_stops(m, &c->stops, arrives & unfinished, c->t, 0, c->until);
        pass_stop(m, c, arrives & unfinished);
    }
}

/* Step with one method until each member has ended, failed, or is left to the next method. */
FUNCTION void march(Tile *m, Course *c, int stiff) {
    while (!STOPPED) {
        mask running = m->status == 0;
        EACH_LANE {
            const int leaves = AUTO && !stiff && LANE(c->stiffness) >= CONTROL_STIFF_EVIDENCE
                               && (c->span - c->t[l]) / c->h[l] > CONTROL_STIFF_STEPS_AHEAD;
            if (leaves || !(c->t[l] < c->span)) LANE(running) = 0;
        }
        if (!any_lane(running)) return;
        attempt(m, c, stiff, running);
    }
}

FUNCTION void begin_course(Tile *m, Course *c, const vec *a) {
    const vec size = largest(a);
    c->span = m->job->times[m->job->time_count - 1] - m->job->times[0];
    c->error = splat(1), c->debt = c->stiffness = splat(0);
    EACH(i, N) c->a[i] = a[i], c->slopes[i] = splat(0);
    EACH_LANE c->t[l] = c->end[l] = c->debt_time[l] = 0, c->output[l] = 1;
    const vec least = (real)ADAPTIVE_AT_REST * begin_stops(m, &c->stops, a, c->t, c->until);
    c->peak = larger(size, least / (real)CONTROL_DECAY_FOLLOWED);
    pass_stop(m, c, ALL_LANES);
    const vec speed = largest(c->slopes), h = (real)CONTROL_FIRST_CHANGE * size / speed;
    EACH_LANE {
        c->h[l] = c->span * fmin(fmax(LANE(h) / c->span, CONTROL_FIRST_LEAST), CONTROL_FIRST_MOST);
    }
    m->status = flag(m->status, NOT(is_finite(speed)), NOT_FINITE);
}

FUNCTION void integrate(Tile *m, vec *a) {
    const Job *job = m->job;
    real atol = 0;
    Course c;
    record_all(m, a, 0);
    if (job->time_count == 1) return;
    begin_course(m, &c, a);
    for (int stiff = ESDIRK5; stiff <= !DOPRI5; stiff++) {
        if (stiff) forget_inverse(m, &c.wear);
        /* Stability has kept the explicit steps short, so the first implicit one can be longer. */
        if (stiff && AUTO) EACH_LANE c.h[l] *= ADAPTIVE_HANDOVER_GROWTH;
        march(m, &c, stiff);
    }
    if (job->atol) EACH(i, N) atol = job->atol[i] > atol ? job->atol[i] : atol;
    const mask in_debt = (c.debt > (real)job->rtol * c.peak + atol)
                         & ((m->status == 0) | (m->status == splat(STEP_LIMIT)));
    m->status = pick(in_debt, splat(STEP_TOO_SMALL), m->status);
    EACH_LANE m->failed_at[l] = job->times[0] + (LANE(in_debt) ? c.debt_time[l] : c.t[l]);
}
