/* Where a step under error control has to end: at the named times, and at jumps and peaks of the
 * inputs. These are found by reading the inputs on both sides of each output time. */

/* The sources, and the right side at a fixed state, each weighted into one number. */
#define SIGNALS 2
#define IS_READ(signal) ((signal) ? MODULATED : DRIVEN)

typedef struct {
    vec weights[N], state[N], strength[SIGNALS];
    /* The intervals between the output times are cut into pieces. Each lane has searched up to
     * the start of its `next` piece, and has `passed` so many of the named times. */
    int pieces, count, next[LANES];
    long long passed[LANES];
} Breakpoints;

typedef struct { vec first[SIGNALS], last[SIGNALS]; } Reading;

FUNCTION double piece_start(const Job *job, const Breakpoints *s, int piece, double origin) {
    const double *t = job->times + piece / s->pieces;
    const double share = (double)(piece % s->pieces) / s->pieces;
    return t[0] - origin + (share ? (t[1] - t[0]) * share : 0);
}

FUNCTION Window piece_window(const Job *job, const Breakpoints *s, int piece) {
    return between(job, piece_start(job, s, piece, 0), piece_start(job, s, piece + 1, 0));
}

FUNCTION void read_signals(Tile *m, Breakpoints *s, const double *t, vec *values) {
    VECTOR(rate);
    set_times(m, t);
    if (MODULATED) rhs(m, s->state, rate);
    EACH(n, SIGNALS) values[n] = IS_READ(n) ? dot(s->weights, n ? rate : m->source) : splat(0);
}

FUNCTION Reading read_pieces(Tile *m, Breakpoints *s, const int *piece) {
    double first[LANES], last[LANES];
    Reading r;
    EACH_LANE {
        const Window w = piece_window(m->job, s, piece[l] < s->count ? piece[l] : s->count - 1);
        first[l] = w.first, last[l] = w.last;
    }
    read_signals(m, s, first, r.first);
    read_signals(m, s, last, r.last);
    EACH(n, SIGNALS) {
        s->strength[n] = larger(s->strength[n], larger(v_fabs(r.first[n]), v_fabs(r.last[n])));
    }
    return r;
}

/* Whether a signal jumps or turns where this piece starts. */
FUNCTION int is_breakpoint(const Job *job, const Breakpoints *s, int piece, const Reading *before,
                     const Reading *after, int l) {
    const double gap = piece_window(job, s, piece).first - piece_window(job, s, piece - 1).last;
    const double instant = gap / (piece_start(job, s, piece + 1, 0) - piece_start(job, s, piece, 0));
    (void)l;
    EACH(n, SIGNALS) if (IS_READ(n)) {
        const double left = LANE(before->last[n]), right = LANE(after->first[n]);
        const double early = left - LANE(before->first[n]), late = LANE(after->last[n]) - right;
        const double noise = TUNED(breakpoints, JUMP_FACTOR) * EPS * fabs(left);
        const double smooth = instant * (fabs(early) + fabs(late));
        if (fabs(right - left) > TUNED(breakpoints, JUMP_FACTOR) * smooth + noise) return 1;
        if (fabs(early) > noise && (early > 0 ? late <= 0 : late >= 0)) return 1;
    }
    return 0;
}

/* The next breakpoint after t for those `wanted`, or the end; counted from the start. The first search
 * reads the `whole` run, for the strength of the signals. */
FUNCTION void find_breakpoints(Tile *m, Breakpoints *s, mask wanted, const double *t, int whole, double *until) {
    const Job *job = m->job;
    const double origin = job->times[0], span = job->times[job->time_count - 1] - origin;
    const double rounded = TUNED(breakpoints, COINCIDENCE) * job->resolution;
    if (DRIVEN || MODULATED) {
        int piece[LANES], searching[LANES], going = 1;
        EACH_LANE piece[l] = s->next[l] - 1, searching[l] = LANE(wanted) != 0;
        for (Reading before = read_pieces(m, s, piece); going && !STOPPED;) {
            EACH_LANE piece[l]++;
            const Reading after = read_pieces(m, s, piece);
            going = 0;
            EACH_LANE going |= whole && LANE(wanted) && piece[l] < s->count - 1;
            EACH_LANE if (searching[l]) {
                const int p = s->next[l] = piece[l];
                const double later = t[l] + rounded * (fabs(origin) + t[l]);
                searching[l] = p < s->count && !(piece_start(job, s, p, origin) > later
                                                 && is_breakpoint(job, s, p, &before, &after, l));
                going |= searching[l];
            }
            before = after;
        }
    }
    EACH_LANE if (LANE(wanted)) {
        const double found = piece_start(job, s, s->next[l], origin);
        const long long own = member_in(m, l) * job->jumps_stride;
        while (s->passed[l] < job->jump_count && job->jumps[own + s->passed[l]] <= t[l]) s->passed[l]++;
        const double named = s->passed[l] < job->jump_count ? fmin(job->jumps[own + s->passed[l]], span) : span;
        until[l] = named <= found + rounded * (fabs(origin) + found) ? named : found;
    }
}

/* Find the first breakpoints for those `wanted`. The result is the size that the inputs are expected to
 * give their states. */
FUNCTION vec begin_breakpoints(Tile *m, Breakpoints *s, const vec *a, mask wanted, const double *t, double *until) {
    const int gaps = (int)m->job->time_count - 1;
    const double span = m->job->times[gaps] - m->job->times[0];
    vec expected = splat(m->job->typical_size), rate = splat(0), size = largest(a) + expected;
    s->pieces = (TUNED(breakpoints, FEWEST_INTERVALS) + gaps - 1) / gaps, s->count = s->pieces * gaps;
    EACH_LANE if (LANE(wanted)) s->next[l] = DRIVEN || MODULATED ? 1 : s->count, s->passed[l] = 0;
    EACH(n, SIGNALS) s->strength[n] = splat(0);
    set_time(m, m->job->times[0]);
    if (DRIVEN || MODULATED) EACH(i, N) {
        vec sum = splat(0);
        EACH(j, N) sum += magnitude(m, i, j);
        rate = larger(rate, sum);
        /* Unequal weights keep the rows from cancelling. At rest a factor would not show. */
        s->weights[i] = splat(pow(2.0, i / fmax(N - 1.0, 1.0)));
        s->state[i] = a[i] + (real)(cos((double)i) * TUNED(adaptive, NUDGE)) * pick(size > 0, size, splat(1));
    }
    find_breakpoints(m, s, wanted, t, 1, until);
    EACH(n, SIGNALS) if (IS_READ(n)) {
        const vec strength = pick(is_finite(s->strength[n]), s->strength[n], splat(0));
        expected = larger(expected, strength / (rate + (real)(1 / span)));
    }
    return expected;
}
