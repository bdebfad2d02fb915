/* The right-hand side, its Jacobian, and the maps between states and unknowns. */

#define NUMBERS(at) (m->job->numbers + (at))
#define THETA(q) m->value[LINEAR_FACTORS + (q)]
#define LINEAR(q, i, j) NUMBERS(LINEAR_AT)[((q) * N + (j)) * N + (i)]
/* The lift follows the Q linear matrices, so that one product serves them all. */
#define LIFT (NUMBERS(LINEAR_AT) + Q * N * N)
#define SAMPLES (m->operand + Q * N)

FUNCTION void sum_sources(Tile *m) {
    product(m->source, 0, NUMBERS(SOURCES_AT), m->value + SOURCES_FACTORS, N, SOURCES_COUNT);
    product(m->origin, 0, NUMBERS(ORIGIN_AT), m->value + ORIGIN_FACTORS, X, ORIGIN_COUNT);
}

/* The functions below work at the times that were set last. */
INLINE void set_times(Tile *m, const double *t) {
    if (!TIMED || m->frozen) return;
    at_times(m, t);
    sum_sources(m);
}

INLINE void set_time(Tile *m, double t) {
    double each[LANES];
    EACH_LANE each[l] = t;
    set_times(m, each);
}

INLINE void gather(Tile *m, const vec *z) {
    product(m->x, ORIGIN_COUNT ? m->origin : 0, NUMBERS(GATHER_AT), z, X, N);
}

/* The change of the samples for a change x of their inputs. */
FUNCTION void tangent(Tile *m) {
    const int *rows = m->job->indices + PARTIAL_ROWS_AT, *inputs = m->job->indices + PARTIAL_INPUTS_AT;
    EACH(i, S) SAMPLES[i] = splat(0);
    EACH(i, PARTIALS) SAMPLES[rows[i]] += m->partial[i] * m->x[inputs[i]];
}

INLINE void sample(Tile *m, const vec *z) {
    gather(m, z);
    if (m->frozen) tangent(m);
    else evaluate_terms(m, SAMPLES);
}

FUNCTION void rhs(Tile *m, const vec *z, vec *rate) {
    EACH(q, Q) {
        const vec theta = THETA(q);
        UNROLL EACH(i, N) m->operand[q * N + i] = theta * z[i];
    }
    sample(m, z);
    product(rate, SOURCES_COUNT ? m->source : 0, NUMBERS(LINEAR_AT), m->operand, N, Q * N + S);
}

FUNCTION void lifted(Tile *m, vec *y) { product(y, 0, LIFT, SAMPLES, N, S); }

/* An infinite partial derivative would make Newton's update vanish, so it is taken as 0. */
FUNCTION void take_partials(Tile *m, const vec *z) {
    gather(m, z);
    evaluate_partials(m);
    EACH(i, PARTIALS) m->partial[i] = pick(is_finite(m->partial[i]), m->partial[i], splat(0));
}

/* inertia I - step J. J is the linear part, plus if asked the Jacobian of f from the last partials. */
FUNCTION void shifted_jacobian(Tile *m, vec *matrix, vec inertia, vec step, int nonlinear) {
    VECTOR(column);
    EACH(j, N) {
        if (S && nonlinear) {
            EACH(i, X) m->x[i] = splat(NUMBERS(GATHER_AT)[j * X + i]);
            tangent(m);
            lifted(m, column);
        } else EACH(i, N) column[i] = splat(0);
        EACH(q, Q) EACH(i, N) column[i] += THETA(q) * LINEAR(q, i, j);
        EACH(i, N) AT(matrix, i, j) = -step * column[i];
        AT(matrix, j, j) += inertia;
    }
}

/* The sum of the magnitudes of the terms of a linear entry, on which its rounding depends. */
INLINE vec magnitude(const Tile *m, int i, int j) {
    vec sum = splat(0);
    EACH(q, Q) sum += v_fabs(THETA(q) * LINEAR(q, i, j));
    return sum;
}

/* Prepare a tile, and give its unknowns at the start. */
FUNCTION void enter(Tile *m, const Job *job, long long member, vec *z) {
    LOCAL(vec, a, K + 1);
    m->job = job, m->member = member, m->frozen = 0;
    m->status = m->steps = m->spoiled = splat(0);
    EACH(i, K + 1) a[i] = splat(1);
    EACH_LANE {
        EACH(i, K) LANE(a[i]) = job->start[member_in(m, l) * job->start_stride + i];
        EACH(i, D) m->mu[i][l] = job->params[member_in(m, l) * job->params_stride + i];
        m->failed_at[l] = job->times[0];
    }
    at_parameters(m);
    if (TIMED) set_time(m, job->times[0]);
    else sum_sources(m);
    product(z, 0, NUMBERS(ENTER_AT), a, N, K + 1);
}

/* Some rows of the readout; there can be too many to hold. The result is NaN unless they are finite. */
INLINE vec record_rows(Tile *m, mask due, const int *index, int first, int rows) {
    const Job *job = m->job;
    vec y[PANEL], check = splat(0);
    panel(y, 0, NUMBERS(READOUT_AT) + first, m->readout, K + O, READOUT_COUNT * N + OFFSETS_COUNT, 0, rows);
    EACH(i, rows) check += 0 * y[i];
    const int states = K - first < 0 ? 0 : K - first < rows ? K - first : rows;
    EACH_LANE if (LANE(due) && m->member + l < job->members) {
        const long long row = (m->member + l) * job->time_count + index[l];
        if (job->states) EACH(i, states) job->states[row * K + first + i] = LANE(y[i]);
        if (job->outputs) for (int i = states; i < rows; i++) job->outputs[row * O + first + i - K] = LANE(y[i]);
    }
    return check;
}

/* Write the states and outputs of the lanes that are due, each at the time with its `index`. */
FUNCTION void record(Tile *m, const vec *z, mask due, const int *index) {
    const Job *job = m->job;
    vec *const operand = m->readout, check = splat(0);
    double t[LANES];
    EACH_LANE t[l] = job->times[LANE(due) ? index[l] : 0];
    if (TIMED_READOUT) at_times(m, t);
    EACH(q, READOUT_COUNT) EACH(i, N) operand[q * N + i] = m->value[READOUT_FACTORS + q] * z[i];
    EACH(i, OFFSETS_COUNT) operand[READOUT_COUNT * N + i] = m->value[OFFSETS_FACTORS + i];
    EACH(p, (K + O) / PANEL) check += record_rows(m, due, index, p * PANEL, PANEL);
    if ((K + O) % PANEL) check += record_rows(m, due, index, (K + O) / PANEL * PANEL, (K + O) % PANEL);
    m->spoiled += pick(due, check, splat(0));
}

FUNCTION void record_all(Tile *m, const vec *z, int index) {
    int each[LANES];
    EACH_LANE each[l] = index;
    record(m, z, ALL_LANES, each);
}

/* Report on each member. All results of one that failed become NaN. */
FUNCTION void leave(Tile *m) {
    const Job *job = m->job;
    m->status = flag(m->status, NOT(is_finite(m->spoiled)), NOT_FINITE);
    EACH_LANE if (m->member + l < job->members) {
        const long long b = m->member + l, count = job->time_count;
        job->status[b] = (int)LANE(m->status);
        job->steps[b] = (int)LANE(m->steps);
        job->failed_at[b] = job->status[b] ? m->failed_at[l] : NO_NUMBER;
        for (long long row = b * count; job->status[b] && row < (b + 1) * count; row++) {
            if (job->states) EACH(i, K) job->states[row * K + i] = (real)NO_NUMBER;
            if (job->outputs) EACH(i, O) job->outputs[row * O + i] = (real)NO_NUMBER;
        }
    }
}
