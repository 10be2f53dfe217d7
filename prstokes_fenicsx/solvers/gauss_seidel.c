/* Block Gauss-Seidel on this rank's rows of a symmetric matrix, from its lower triangle.
 *
 * Macros: B the block size, INDEX the type of PetscInt.
 *
 * A sweep reads each stored block once and uses it twice, as itself and as its transpose, and so
 * gives the residual for free. `t` holds the products that a row does not compute itself: those
 * with the upper triangle, and with other ranks' unknowns.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define FOR(i, n) for (int i = 0; i < (n); ++i)

typedef double block[B][B];
typedef int (*row_access)(void *, INDEX, INDEX *, const INDEX **, const double **);

typedef struct {
  int64_t nodes;
  int64_t *starts;
  int32_t *columns;
  block *lower, *diagonal, *inverse;
} Matrix;

/* A PETSc matrix, and room for its entries in other ranks' columns. */
typedef struct {
  void *matrix;
  row_access get, restore;
  int64_t first;
  int32_t *slots;
  int64_t *count, *rows, *columns;
  double *values;
} Source;

/* Invert a symmetric block. Directions in which it is not positive are left out. */
static void invert(block A) {
  double size[B];
  FOR(i, B) size[i] = A[i][i];
  FOR(k, B) {
    const double pivot = A[k][k] > 1e-13 * size[k] ? 1 / A[k][k] : 0;
    FOR(j, B) A[k][j] *= pivot;
    FOR(i, B) if (i != k) {
      const double factor = A[i][k];
      FOR(j, B) A[i][j] -= factor * A[k][j];
      A[i][k] = -factor * pivot;
    }
    A[k][k] = pivot;
  }
}

/* Copy the source or, if there is no storage yet, only count. Returns PETSc's error code.
 *
 * Ranks sweep at the same time, which can diverge. Half the size of a row's entries in other
 * ranks' columns, added to its diagonal, rules that out (Baker, Falgout, Kolev and Yang, 2011). */
int load(Matrix *A, const Source *from) {
  int64_t stored = 0, foreign = 0;
  memset(from->slots, -1, A->nodes * sizeof(int32_t));
  for (int64_t node = 0; node < A->nodes; ++node) {
    const int64_t start = A->starts[node] = stored;
    block own = {{0}};
    double outside[B] = {0};
    FOR(i, B) {
      INDEX length;
      const INDEX *columns, row = from->first + node * B + i;
      const double *values;
      int error = from->get(from->matrix, row, &length, &columns, &values);
      if (error) return error;
      FOR(k, length) {
        const uint64_t column = columns[k] - from->first, other = column / B;
        if (column >= (uint64_t)A->nodes * B) {
          if (A->lower) {
            from->rows[foreign] = row - from->first;
            from->columns[foreign] = columns[k];
            from->values[foreign] = values[k];
          }
          outside[i] += fabs(values[k]), ++foreign;
        } else if (other == (uint64_t)node) {
          own[i][column % B] = values[k];
        } else if (other < (uint64_t)node) {
          if (from->slots[other] < start) {
            from->slots[other] = stored++;
            if (A->lower) {
              A->columns[stored - 1] = other;
              memset(A->lower[stored - 1], 0, sizeof(block));
            }
          }
          if (A->lower) A->lower[from->slots[other]][i][column % B] = values[k];
        }
      }
      if ((error = from->restore(from->matrix, row, &length, &columns, &values))) return error;
    }
    if (!A->lower) continue;
    memcpy(A->diagonal[node], own, sizeof(block));
    FOR(i, B) own[i][i] += fmax(0, outside[i] / 2 - own[i][i] / 4);
    invert(own);
    memcpy(A->inverse[node], own, sizeof(block));
  }
  A->starts[A->nodes] = stored;
  *from->count = foreign;
  return 0;
}

static inline void relax(const Matrix *A, int64_t node, const double b[B], double (*restrict x)[B],
                         double (*restrict t)[B], double *restrict r) {
  double sum[B], step[B] = {0}, value[B];
  FOR(i, B) sum[i] = b[i];
  FOR(i, B) FOR(j, B) sum[i] -= A->diagonal[node][i][j] * x[node][j];
  for (int64_t k = A->starts[node]; k < A->starts[node + 1]; ++k) FOR(i, B) {
    double product = 0;
    FOR(j, B) product += A->lower[k][i][j] * x[A->columns[k]][j];
    sum[i] -= product;
  }
  FOR(i, B) FOR(j, B) step[i] += A->inverse[node][i][j] * (sum[j] - t[node][j]);
  FOR(i, B) value[i] = x[node][i] += step[i], t[node][i] = 0;
  if (r) FOR(i, B) {
    FOR(j, B) sum[i] -= A->diagonal[node][i][j] * step[j];
    r[i] = sum[i];
  }
  for (int64_t k = A->starts[node]; k < A->starts[node + 1]; ++k) FOR(j, B) {
    double product = 0;
    FOR(i, B) product += A->lower[k][i][j] * value[i];
    t[A->columns[k]][j] += product;
  }
}

/* A forward sweep. It leaves the upper triangle's products in t, and the residual in r - t. */
void forward(const Matrix *A, const double (*b)[B], double (*x)[B], double (*t)[B],
             double (*r)[B]) {
  for (int64_t node = 0; node < A->nodes; ++node) relax(A, node, b[node], x, t, r[node]);
}

/* The adjoint sweep. On entry t holds only the products with other ranks' unknowns. */
void backward(const Matrix *A, const double (*b)[B], double (*x)[B], double (*t)[B]) {
  for (int64_t node = A->nodes - 1; node >= 0; --node) relax(A, node, b[node], x, t, 0);
}
