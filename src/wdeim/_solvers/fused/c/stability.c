/* Explicit steps, with a watch that tells an unstable one from a solution that really grows. A step
 * gives a cheap suspicion; at the end, the method's amplification is compared with the true flow. */

/* A suspicious step: its squared effect and estimate of |h lambda|, and the exposure before it. */
typedef struct { double effect, estimate, time, step, exposure; } SuspectStep;
/* The strongest one, and the last two at which the disturbance had grown by a factor. */
enum { STRONGEST, LATEST, EARLIER, SIGHTINGS };

typedef struct {
    SuspectStep seen[SIGHTINGS];
    /* Whether an output came before the strongest disturbance had passed. */
    int shows;
    /* The sum of the squared estimates, and the time of the first. */
    double exposure, since;
    /* Since when the steps have been violent without a break, and whether that began along a mode
     * that does not grow. */
    double violent_since;
    int violent, unfounded;
} Suspicion;

typedef struct {
    vec states[SIGHTINGS][N];
    Before before;
    Suspicion of[LANES];
    double size, harmless;
    long long total;
} Stepper;

#define FEWEST ((double)TUNED(stability, FEWEST_STEPS))
#define WATCHED (S || !IMEX)

FUNCTION void begin_steps(Tile *m, Stepper *s, const vec *a) {
    const SuspectStep unseen = {0, 0, m->job->times[0], 0, 0};
    const Suspicion none = {{unseen, unseen, unseen}, 0, 0, m->job->times[0], 0, 0, 0};
    s->total = (m->job->time_count - 1) * m->job->substeps;
    s->harmless = HARMLESS * pow(fmax((double)s->total, FEWEST), -HARMLESS_DECAY);
    s->size = 0;
    EACH(n, SIGHTINGS) copy(s->states[n], a);
    EACH_LANE s->of[l] = none;
}

/* Note the response of a step from the state a, which stands for a number of `steps`. */
FUNCTION void watch(Stepper *s, const Response *r, const vec *a, double t, int steps, int shows) {
    const vec causes = dot(r->cause, r->cause), effects = dot(r->effect, r->effect);
    const vec along = dot(r->cause, r->effect), noise = (real)pow(EPS, 1.5) * dot(a, a);
    const double violence = TUNED(stability, VIOLENT) * TUNED(stability, VIOLENT);
    EACH_LANE {
        Suspicion *own = s->of + l;
        const double cause = LANE(causes), effect = LANE(effects);
        /* At rest the response is a rounding error, and its ratio means nothing. */
        const int suspicious = effect > s->harmless * s->harmless * cause && effect > LANE(noise);
        const int violent = suspicious && effect > violence * cause;
        const int lingers = own->exposure > 0 && shows
                            && effect > TUNED(stability, PASSED) * TUNED(stability, PASSED) * own->seen[STRONGEST].effect;
        if (violent && !own->violent) {
            own->violent = 1, own->violent_since = t;
            own->unfounded = 2 * LANE(along) < sqrt(cause) * sqrt(effect);
        } else if (!violent && effect + cause < INFINITE) own->violent = 0;
        if (suspicious) {
            const SuspectStep here = {effect, violent ? violence : effect / cause, t, s->size, own->exposure};
            if (own->exposure == 0) own->since = t;
            own->exposure += steps * here.estimate;
            if (effect > own->seen[STRONGEST].effect) {
                own->seen[STRONGEST] = here, own->shows = shows;
                EACH(i, N) LANE(s->states[STRONGEST][i]) = LANE(a[i]);
            }
            if (effect > TUNED(stability, MILESTONE) * TUNED(stability, MILESTONE) * own->seen[LATEST].effect) {
                own->seen[EARLIER] = own->seen[LATEST], own->seen[LATEST] = here;
                EACH(i, N) {
                    LANE(s->states[EARLIER][i]) = LANE(s->states[LATEST][i]);
                    LANE(s->states[LATEST][i]) = LANE(a[i]);
                }
            }
        }
        own->shows |= lingers;
    }
}

FUNCTION void take_step(Tile *m, Stepper *s, Window w, double t, double size, long long number,
                        vec *a) {
    const double times[] = {inside(w, t), inside(w, t + INNER_NODE * size), inside(w, t + size)};
    const int early = number < TUNED(stability, FEWEST_STEPS);
    const int due = WATCHED && (early || number == s->total - 1 || number % TUNED(stability, STRIDE) == 0);
    VECTOR(start);
    LOCAL(Response, response, 1);
    if (size != s->size) m->status = flag(m->status, prepare_steps(m, splat(size)), SINGULAR);
#ifdef EXPLICIT_EULER
    if (!number) look_ahead(m, times[0], splat(size), a, &s->before);
#endif
    s->size = size;
    if (due) copy(start, a);
    advance(m, times, splat(size), a, &s->before, due ? response : 0);
    if (due) {
        const int steps = early ? 1 : TUNED(stability, STRIDE);
        watch(s, response, start, t, steps, m->job->substeps - number % m->job->substeps <= steps);
    }
}

/* The logarithm of the spectral radius of m->first, from its powers. */
FUNCTION vec log_radius(Tile *m) {
    VECTOR(line); VECTOR(result);
    vec *power = m->first, *next = m->second, total = splat(0);
    real weight = 1;
    EACH(squaring, TUNED(stability, SQUARINGS)) {
        vec size = splat(0), *spare = power;
        EACH(i, N) EACH(j, N) size = larger(size, v_fabs(AT(power, i, j)));
        size += (real)TINY;
        const vec scale = 1 / size;
        EACH(i, N) EACH(j, N) AT(power, i, j) *= scale;
        EACH(j, N) {
            EACH(i, N) line[i] = AT(power, i, j);
            times(result, power, line);
            EACH(i, N) AT(next, i, j) = result[i];
        }
        total += weight * v_log(size);
        weight /= 2, power = next, next = spare;
    }
    return total;
}

/* By how much a step amplifies more than the true flow does, and that true growth; as logarithms. */
FUNCTION vec excess_growth(Tile *m, Stepper *s, int sighting, vec *growth) {
    const double never[] = {0, 0, 0};
    double t[LANES];
    VECTOR(column);
    vec h = splat(0);
    EACH_LANE {
        const SuspectStep *own = s->of[l].seen + sighting;
        t[l] = own->time + own->step / 2, LANE(h) = (real)own->step;
    }
    m->frozen = 0;
    if (TIMED) set_times(m, t);
    else sum_sources(m);
    take_partials(m, s->states[sighting]);
    m->frozen = 1;
    EACH(i, N) m->source[i] = splat(0);
    EACH(i, X) m->origin[i] = splat(0);
    prepare_steps(m, h);
    EACH(j, N) {
        EACH(i, N) column[i] = splat(i == j);
        advance(m, never, h, column, &s->before, 0);
        EACH(i, N) AT(m->first, i, j) = column[i];
    }
    const vec computed = log_radius(m);
    /* The true flow is taken as some steps of the trapezoidal rule, which is stable where it is. */
    shifted_jacobian(m, m->first, splat(0.5), h / splat(4 * TUNED(stability, FLOW_STEPS)), 1);
    invert(m, m->first);
    EACH(i, N) AT(m->first, i, i) -= 1;
    *growth = splat(TUNED(stability, FLOW_STEPS)) * log_radius(m);
    return computed - pick(*growth > 0, *growth, splat(0));
}

/* Mark the lanes in which the method amplified too much at one of the suspect steps. */
FUNCTION void judge(Tile *m, Stepper *s, int sighting, mask ended, int *unstable) {
    int asked[LANES], doubts = 0;
    vec growth;
    EACH_LANE doubts |= asked[l] = LANE(ended) && !unstable[l] && s->of[l].seen[sighting].effect > 0;
    if (!doubts) return;
    const vec excess = excess_growth(m, s, sighting, &growth);
    EACH_LANE if (asked[l]) {
        const Suspicion *own = s->of + l;
        const SuspectStep *seen = own->seen + sighting;
        const double limit = log(own->shows ? 2.0 : (double)TUNED(stability, PASSING_GROWTH));
        double steps = (own->seen[LATEST].exposure - seen->exposure) / seen->estimate;
        if (sighting == STRONGEST) steps = fmax(own->exposure / seen->estimate, own->shows * FEWEST);
        unstable[l] = !(LANE(excess) * steps <= limit && LANE(growth) <= TUNED(stability, UNRESOLVED_GROWTH));
    }
}

/* Flag the lanes whose steps were unstable. `ended` marks those with a finite state. */
FUNCTION void end_steps(Tile *m, Stepper *s, mask ended) {
    int unstable[LANES];
    EACH_LANE unstable[l] = !LANE(ended) && s->of[l].violent && s->of[l].unfounded;
    judge(m, s, STRONGEST, ended, unstable);
    judge(m, s, EARLIER, ended, unstable);
    EACH_LANE if (unstable[l] && LANE(m->status) == 0) {
        LANE(m->status) = UNSTABLE_STEP;
        m->failed_at[l] = LANE(ended) ? s->of[l].since : s->of[l].violent_since;
    }
}
