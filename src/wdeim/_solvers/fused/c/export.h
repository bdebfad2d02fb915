/* A reduced model that wdeim has written out. It is C99, needs only the C library's mathematics,
 * allocates nothing and has no global state. Do not build it with -ffast-math: it has to see NaN.
 *
 * Method: $method.
 * A solve takes about $stack kB of stack.
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

/* A model of second order has the positions, and then the velocities. */
#define ${NAME}_STATES $states
#define ${NAME}_PARAMETERS $parameters
#define ${NAME}_OUTPUTS $outputs

typedef $real ${name}_real;

enum {$statuses
    ${NAME}_BAD_TIMES = -1
};

/* Integrate from the state `start` at times[0] over `count` increasing times. A steady solve takes
 * one time, and `start` is its guess. `states` and `outputs` get a row for each time; either may be
 * null, and so may `failed_at`. The result is one of the values above. If the solve has failed, all
 * rows are NaN, and `failed_at` tells since when. */
int ${name}_solve(const ${name}_real *start, const ${name}_real *params, const double *times,
    int count, ${name}_real *states, ${name}_real *outputs, double *failed_at);

/* The derivative of the state, for another integrator. A model whose boundary values depend on
 * time has none, and nor does a steady export. */
#define ${NAME}_HAS_RHS $has_rhs
#if ${NAME}_HAS_RHS
void ${name}_rhs(double t, const ${name}_real *state, const ${name}_real *params, ${name}_real *rate);
#endif

#ifdef __cplusplus
}
#endif
#endif
