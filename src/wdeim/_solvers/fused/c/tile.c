/* What a call is given, and what a tile of members works in. */

/* Python reads the fields from this text. Each is 8 bytes wide. */
typedef struct {
    const real *numbers;       /* the model's matrices and coefficients */
    const int *indices;
    const double *tables;
    const double *times;       /* (time_count) */
    const real *start;         /* (members or 1, K) */
    const real *params;        /* (members or 1, D) */
    const double *jumps;       /* (members or 1, jump_count), increasing, since times[0] */
    const real *atol;          /* (N), or null to follow the state */
    real *states;              /* (members, time_count, K), or null */
    real *outputs;             /* (members, time_count, O), or null */
    int *status;               /* (members), like the next two */
    int *steps;
    double *failed_at;
    const volatile int *stop;  /* may be null; once it is set, the results mean nothing */
    long long members;
    long long start_stride;    /* 0 if all members share one, like the next two */
    long long params_stride;
    long long jumps_stride;
    long long time_count;
    long long jump_count;
    long long evenly_spaced;
    long long substeps;
    long long max_steps;
    long long newton_iterations; /* 0 leaves it open, and so it does for the tolerance */
    double newton_tolerance;
    double rtol;
    double resolution;         /* the relative rounding error of the times */
    double typical_size;
} Job;

/* The system is z' = sum(theta_q A_q) z + lift f(gather z + origin) + source, with N unknowns,
 * Q thetas, X inputs of f and S samples of it. Users see K coefficients and O outputs.
 * Arrays that can be empty have an entry to spare. */
typedef struct {
    vec value[VALUES + 1]; /* what depends on parameters and time only, such as the thetas */
    vec source[N], origin[X + 1];
    vec x[X + 1], operand[Q * N + S + 1], partial[PARTIALS + 1];
    vec readout[READOUT_COUNT * N + OFFSETS_COUNT + 1];
    vec status, steps;
    vec spoiled; /* NaN once a result was not finite */
    double mu[D + 1][LANES], failed_at[LANES];
    const Job *job;
    vec *inverse, *first, *second; /* N by N; the first is kept from step to step */
    vec *scratch;                  /* see LOCAL */
    long long member;              /* in lane 0 */
    int frozen;                    /* whether f is replaced by its tangent, at a fixed time */
} Tile;

/* An array of a function that has a tile m. Small ones are on the stack, from where the compiler can
 * move them to registers. A thread's stack may be small, so in a larger model each has a slot of
 * its own in the workspace; no function is recursive. An export and CUDA have no such workspace. */
#if (N <= 32 && K <= 32) || defined(EXPORTED) || defined(__CUDACC__)
#define SLOT 0
#define LOCAL(type, name, count) type name[count]
#else
#define SLOT (16 * (N > K ? N : K) + 7)
#define LOCAL(type, name, count) \
    _Static_assert(sizeof(type[count]) <= SLOT * sizeof(vec), "the slot is too small"); \
    type *const restrict name = (type *)(m->scratch + __COUNTER__ * SLOT)
#endif
#define VECTOR(name) LOCAL(vec, name, N)

#define MATRICES 3
#define STOPPED (m->job->stop && *m->job->stop)

/* Lanes beyond the batch repeat its last member. */
INLINE long long member_in(const Tile *m, int l) {
    return m->member + l < m->job->members ? m->member + l : m->job->members - 1;
}

/* The inside of an interval at whose ends an input may jump. */
typedef struct { double first, last; } Window;

INLINE double margin(const Job *job, double t, double length) {
    const double size = fabs(t) > fabs(job->times[0]) ? fabs(t) : fabs(job->times[0]);
    const double wanted = job->resolution * (size + job->resolution * length);
    return wanted < length / 4 ? wanted : length / 4;
}

INLINE Window between(const Job *job, double start, double end) {
    const Window w = {start + margin(job, start, end - start), end - margin(job, end, end - start)};
    return w;
}

INLINE double inside(Window w, double t) { return t < w.first ? w.first : t > w.last ? w.last : t; }
