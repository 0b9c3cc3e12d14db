/* Counts the CPU time that a process spends inside MPI, whoever calls it: mpi4py, PETSc, MUMPS, SCOTCH or DOLFINx.
 *
 * work.py preloads it, with a line TIMED(name) or POLL(name, flag) for each function of the library in "functions.h".
 * It also lets ranks that poll sleep, so that their waiting is not counted as work.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdatomic.h>
#include <time.h>

static atomic_long inside;                    /* nanoseconds of CPU time, over all threads */
static __thread long depth, entered, began;   /* of the call in progress: CPU time and wall time at its start */
static __thread long failures, first_failure; /* polls in a row that found nothing */

static long now(clockid_t clock) {
    struct timespec t;
    clock_gettime(clock, &t);
    return 1000000000L * t.tv_sec + t.tv_nsec;
}

double seconds_outside_mpi(void) { return 1e-9 * (now(CLOCK_PROCESS_CPUTIME_ID) - inside); }

/* Sleep for an eighth of the wait so far, so that a short wait stays short and a long one costs nothing. */
static void doze(long since) {
    long nanoseconds = (now(CLOCK_MONOTONIC) - since) / 8;
    clock_nanosleep(CLOCK_MONOTONIC, 0, &(struct timespec){0, nanoseconds < 1000000 ? nanoseconds : 1000000}, 0);
}

static void enter(void) {
    if (!depth++) entered = now(CLOCK_THREAD_CPUTIME_ID), began = now(CLOCK_MONOTONIC);
}

/* A loop around MPI_Test or MPI_Iprobe spins outside MPI. Sleeping keeps its turns so few that they do not count. */
static void leave(int is_idle) {
    if (--depth) return;
    if (!is_idle) failures = 0;
    else if (!failures++) first_failure = began;
    else if (failures > 4) doze(first_failure);
    inside += now(CLOCK_THREAD_CPUTIME_ID) - entered;
}

/* MPI's functions take at most 13 arguments, all integers or pointers. Passing on more than there are does no harm. */
#define PARAMETERS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j, long k, long l, long m
#define WRAP(name, is_idle)                                                                                            \
    int name(PARAMETERS) {                                                                                             \
        static int (*real)(PARAMETERS);                                                                                \
        if (!real) real = dlsym(dlopen(LIBRARY, RTLD_LAZY), "P" #name);                                                \
        enter();                                                                                                       \
        int status = real(a, b, c, d, e, f, g, h, i, j, k, l, m);                                                      \
        leave(is_idle);                                                                                                \
        return status;                                                                                                 \
    }
#define TIMED(name) WRAP(name, 0)
#define POLL(name, flag) WRAP(name, !*(int *)flag)
#include "functions.h"
