/* Fixed steps of diagonally implicit Runge-Kutta (DIRK) methods. */

#define STAGES TABLEAU_STAGES
#define REMEMBERED (int)(sizeof TUNED(implicit, EXTRAPOLATION) / sizeof *TUNED(implicit, EXTRAPOLATION))
#define HAS_ONE_INVERSE (!S && !VARIES)

typedef struct {
    /* The increments of the stages in the last steps, as a ring buffer. */
    vec history[REMEMBERED][STAGES][N];
    /* The size of the last change, if the history would have predicted it; else 0. */
    vec smooth_change;
    vec allowed[N], peak[N], reach[N], lasting_reach[N], reach_size;
    Reuse reuse;
    double size;
} Stepper;

FUNCTION void begin_steps(Tile *m, Stepper *s, const vec *a) {
    (void)a;
    EACH(i, N) {
        s->allowed[i] = s->peak[i] = s->reach[i] = s->lasting_reach[i] = splat(0);
        EACH(n, REMEMBERED) EACH(stage, STAGES) s->history[n][stage][i] = splat(0);
    }
    s->smooth_change = s->reach_size = splat(0), s->size = 0;
    forget_inverse(m, &s->reuse);
}

FUNCTION void allow_errors(Tile *m, Stepper *s, const vec *a, mask outdated) {
    const vec size = largest(a), tolerance = splat(newton_tolerance(m));
    /* The componentwise condition number, `reach`, shrinks with the state. */
    const vec shrunk = pick(size < s->reach_size, size / s->reach_size, splat(1));
    const vec least = (real)TUNED(implicit, ERROR_LEFT) * tolerance;
    vec share = (real)TUNED(implicit, SHARE_OF_CHANGE) * s->smooth_change / size;
    share = smaller(pick(share > least, share, least), tolerance);
    EACH(i, N) {
        const vec own = scale_of(a[i], shrunk * s->reach[i], size);
        const vec scale = smaller((real)pow(EPS, -TUNED(implicit, DIGITS_SPARED)) * own, size);
        const vec noise = rounding(shrunk * s->lasting_reach[i]) + (real)TINY;
        s->allowed[i] = pick(outdated, share * scale + noise, s->allowed[i]);
        s->peak[i] = pick(outdated, larger(s->peak[i], v_fabs(a[i])), s->peak[i]);
    }
}

/* Renew the inverses and the allowed errors that need it. */
FUNCTION void review(Tile *m, Stepper *s, const Equation *e, double middle, int is_due) {
    const mask fresh = (m->status == 0) & is_stale(s->reuse, e->step, TUNED(implicit, STEP_MISMATCH), is_due);
    const mask outdated = is_due ? ALL_LANES : fresh | (s->smooth_change == 0);
    if (any_lane(fresh)) {
        LOCAL(Linearization, at, 1);
        set_time(m, middle);
        renew(m, &s->reuse, fresh, e, at);
        copy_where(fresh, s->reach, at->reach);
        copy_where(fresh, s->lasting_reach, at->lasting_reach);
        s->reach_size = pick(fresh, at->size, s->reach_size);
    }
    if (any_lane(outdated)) allow_errors(m, s, e->known, outdated);
}

/* From the stage before, in z, to the next one. `leap` is the change that the history expects. */
FUNCTION void solve_stage(Tile *m, Stepper *s, const Equation *e, const vec *leap, vec *z) {
    const long long given = m->job->newton_iterations;
    const int limit = given && given < TUNED(chord, MAX_ITERATIONS) ? (int)given : TUNED(chord, MAX_ITERATIONS);
    mask left = m->status == 0;
    LOCAL(Iterate, p, 1);
    EACH(i, N) p->z[i] = pick(s->smooth_change > 0, z[i] + leap[i], z[i]);
    begin_chord(m, e, p);
    left &= NOT(finish_chord(m, e, p, s->allowed, TUNED(implicit, ERROR_LEFT), left, limit, &s->reuse));
    /* Full Newton starts from the stage before, which is safer than the prediction. */
    if (any_lane(left)) m->status += newton(m, e, z, p->z, left, 0, s->peak);
    copy(z, p->z);
}

FUNCTION void take_step(Tile *m, Stepper *s, Window w, double t, double size, long long number,
                        vec *a) {
    const int turn = (int)(number % REMEMBERED);
    const vec h = splat(size);
    VECTOR(z); VECTOR(known); VECTOR(leap); VECTOR(previous);
    LOCAL(vec, slopes, STAGES * N);
    Equation e = {a, (real)TABLEAU_DIAGONAL * h, splat(1)};
    if (!HAS_ONE_INVERSE) {
        review(m, s, &e, inside(w, t + size / 2), number % TUNED(implicit, STEPS_PER_REVIEW) == 0);
    } else if (size != s->size) {
        m->status = flag(m->status, invert_linear_part(m, e.inertia, e.step), SINGULAR);
    }
    s->size = size, e.known = known;
    copy(z, a);
    EACH(stage, STAGES) {
        combine(known, a, h, TABLEAU_KNOWN[stage], slopes, stage);
        set_time(m, inside(w, t + TABLEAU_NODES[stage] * size));
        if (HAS_ONE_INVERSE) {
            EACH(i, N) leap[i] = known[i] + e.step * m->source[i];
            times(z, m->inverse, leap);
        } else {
            EACH(i, N) leap[i] = splat(0), previous[i] = z[i];
            EACH(n, REMEMBERED) {
                EACH(i, N) leap[i] += TUNED(implicit, EXTRAPOLATION)[n] * s->history[(turn + n) % REMEMBERED][stage][i];
            }
            solve_stage(m, s, &e, leap, z);
            EACH(i, N) s->history[turn][stage][i] = z[i] - previous[i];
        }
        stage_slope(&e, z, slopes + stage * N);
    }
    EACH(i, N) a[i] = TABLEAU_EXTRAPOLATES ? 2 * z[i] - a[i] : z[i];
    if (HAS_ONE_INVERSE) return;
    const vec *found = s->history[turn][STAGES - 1], change = largest(found);
    EACH(i, N) leap[i] -= found[i];
    s->smooth_change = pick(largest(leap) <= (real)TUNED(implicit, GOOD_PREDICTION) * change, change, splat(0));
}

FUNCTION void end_steps(Tile *m, Stepper *s, mask ended) { (void)m, (void)s, (void)ended; }
