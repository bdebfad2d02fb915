/* The ways in: a CUDA kernel, or the functions of a shared library. */

FUNCTION void solve_tile(Tile *m, const Job *job, long long member, vec *matrices) {
    VECTOR(z);
    m->inverse = matrices, m->first = &AT(matrices, N, 0), m->second = &AT(matrices, 2 * N, 0);
    enter(m, job, member, z);
    integrate(m, z);
    leave(m);
}

#ifdef __CUDACC__
/* One thread for each member. The workspace has the matrices of each thread of the grid. */
extern "C" __global__ void __launch_bounds__(THREADS) wdeim_kernel(const Job job, real *workspace) {
    const long long first = (long long)blockIdx.x * THREADS, stride = (long long)gridDim.x * THREADS;
    Tile tile;
    for (long long member = first + threadIdx.x; member < job.members; member += stride) {
        solve_tile(&tile, &job, member, workspace + first * MATRICES * N * N + threadIdx.x);
    }
}

#elif !defined(EXPORTED)
#ifdef _WIN32
#define VISIBLE __declspec(dllexport)
#else
#define VISIBLE
#endif

typedef struct {
    Tile tile;
    vec matrices[MATRICES * N * N], scratch[__COUNTER__ * SLOT + 1];
} Workspace;

VISIBLE int wdeim_lanes(void) { return LANES; }
VISIBLE long long wdeim_workspace_bytes(void) { return sizeof(Workspace) + sizeof(vec); }

/* Solve tiles until none is left. The threads that call it share the count of members `taken`. */
VISIBLE void wdeim_work(const Job *job, long long *taken, char *memory) {
    Workspace *own = (Workspace *)(memory + -(__UINTPTR_TYPE__)memory % sizeof(vec));
    own->tile.scratch = own->scratch;
    while (!*job->stop) {
        const long long first = __atomic_fetch_add(taken, LANES, __ATOMIC_RELAXED);
        if (first >= job->members) return;
        solve_tile(&own->tile, job, first, own->matrices);
    }
}
#endif
