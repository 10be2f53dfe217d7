/* Gauss-Seidel over overlapping patches of nodes, each solved by its own sparse factorisation.
 *
 * Macros: B the block size, LANES the next power of two, SYMMETRIC.
 *
 * A sweep is bound by memory traffic. It reads a copy of the matrix's `entries`, which is `single`
 * precision where the caller allows. The factors always are: rounding a factor harms only by the
 * square root of the condition number. All arithmetic is in double precision, so a sweep is linear.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>
#if defined(__AVX__)
#include <immintrin.h>
#endif

#define FOR(i, n) for (int i = 0; i < (n); ++i)
#define INLINE static inline __attribute__((always_inline))

typedef double block[B][B];
typedef float single_block[B][B];
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef struct { lanes row[B]; } wide_block;

/* Row i of a block. Its spare lanes hold the next row's entries, and meet only zeros. */
INLINE lanes row_of_doubles(const double *row) { return *(const lanes *)row; }
INLINE lanes row_of_floats(const float *row) {
#if defined(__AVX__) && LANES == 4 /* GCC would convert the two halves apart. */
  return (lanes)_mm256_cvtps_pd(_mm_loadu_ps(row));
#elif defined(__AVX__)
  return (lanes)_mm_cvtps_pd(_mm_castsi128_ps(_mm_loadl_epi64((const __m128i *)row)));
#else
  lanes wide;
  FOR(i, LANES) wide[i] = row[i];
  return wide;
#endif
}
#define ROW(A, i) _Generic((A)[0][0], float: row_of_floats, double: row_of_doubles)((A)[i])

/* Whole block rows. Block k is a copy of number sources[k], counted from one, of `lower` and then
 * `outside`; a negative number means the transpose of that one of `mirrors`. */
typedef struct {
  int64_t rows, stored;
  const int64_t *starts;
  const int32_t *columns, *sources;
  const block *lower, *mirrors, *outside;
  lanes *x;
} Rows;

/* Patch p has the members first[p] to first[p + 1], in the order of elimination. Member m is
 * coupled to the later members `later[starts[m]:starts[m + 1]]`, counted within its patch. */
typedef struct {
  int64_t count, largest, fullest;
  const int64_t *first;
  int32_t *nodes;
  int64_t *starts;
  uint16_t *later;
  single_block *left, *right; /* L^T and U of L D U; the same array if symmetric. */
  block *inverses;            /* Of D, transposed. */
} Patches;

INLINE void fetch(const Rows *A, int64_t k, block C) {
  const int64_t n = A->sources[k];
  if (n < 0) FOR(i, B) FOR(j, B) C[i][j] = A->mirrors[-n - 1][j][i];
  else memcpy(C, n <= A->stored ? A->lower[n - 1] : A->outside[n - 1 - A->stored], sizeof(block));
}

/* Copy the matrix's present entries. */
void load(const Rows *A, void *entries, int single) {
  for (int64_t k = 0; k < A->starts[A->rows]; ++k) {
    block C;
    fetch(A, k, C);
    if (single) FOR(i, B) FOR(j, B) ((single_block *)entries)[k][i][j] = C[i][j];
    else memcpy((block *)entries + k, C, sizeof(block));
  }
}

/* The blocks at the given positions, for another rank. */
void pack(const Rows *A, int64_t count, const int64_t *positions, block *values) {
  for (int64_t k = 0; k < count; ++k) fetch(A, positions[k], values[k]);
}

/* Order the patches from `patch` on by minimum degree, and find their factors' patterns. Returns
 * the first patch that may not fit in `capacity`. `place` has an entry -1 for each column, and
 * `graph` a bit for each pair of members, with rows of whole words. */
int64_t analyse(const Rows *A, const Patches *P, int64_t patch, int64_t capacity, int32_t *place,
                uint64_t *graph) {
  int32_t degree[P->largest], order[P->largest], rank[P->largest], before[P->largest];
  for (; patch < P->count; ++patch) {
    const int n = P->first[patch + 1] - P->first[patch], words = (n + 63) / 64;
    int32_t *nodes = P->nodes + P->first[patch];
    int64_t *starts = P->starts + P->first[patch];
    if (starts[0] + (int64_t)n * n / 2 > capacity) break;
    uint64_t(*near)[words] = (void *)graph;
    memset(near, 0, n * sizeof(near[0]));
    FOR(m, n) place[before[m] = nodes[m]] = m;
    FOR(m, n) for (int64_t k = A->starts[nodes[m]]; k < A->starts[nodes[m] + 1]; ++k) {
      const int o = place[A->columns[k]];
      if (o >= 0 && o != m) near[m][o / 64] |= 1ull << o % 64, near[o][m / 64] |= 1ull << m % 64;
    }
    FOR(m, n) {
      place[nodes[m]] = -1, degree[m] = 0;
      FOR(w, words) degree[m] += __builtin_popcountll(near[m][w]);
    }
    FOR(step, n) {
      int32_t least = INT32_MAX; /* The degree in the high bits, and the member in the low ones. */
      FOR(m, n) least = (degree[m] << 15 | m) < least ? degree[m] << 15 | m : least;
      const int m = least & 0x7fff;
      order[step] = m, rank[m] = step, degree[m] = n;
      FOR(w, words) for (uint64_t bits = near[m][w]; bits; bits &= bits - 1) {
        const int o = 64 * w + __builtin_ctzll(bits);
        near[o][m / 64] &= ~(1ull << m % 64);
        degree[o] = -1;
        FOR(v, words) degree[o] += __builtin_popcountll(near[o][v] |= near[m][v]);
        near[o][o / 64] &= ~(1ull << o % 64);
      }
    }
    FOR(step, n) {
      uint64_t sorted[words];
      int64_t end = starts[step];
      memset(sorted, 0, sizeof sorted);
      FOR(w, words) for (uint64_t bits = near[order[step]][w]; bits; bits &= bits - 1) {
        const int o = rank[64 * w + __builtin_ctzll(bits)];
        sorted[o / 64] |= 1ull << o % 64;
      }
      FOR(w, words) for (uint64_t bits = sorted[w]; bits; bits &= bits - 1)
        P->later[end++] = 64 * w + __builtin_ctzll(bits);
      nodes[step] = before[order[step]], starts[step + 1] = end;
    }
  }
  return patch;
}

/* Invert C in place, leaving out directions whose pivot is round-off beside the diagonal `size`.
 * Returns the least ratio of the two. */
INLINE double invert(block C, const double size[B]) {
  double least = 1;
  FOR(k, B) {
    const double ratio = fabs(C[k][k]) / size[k], pivot = ratio > 1e-14 ? 1 / C[k][k] : 0;
    least = ratio < least ? ratio : least;
    FOR(j, B) C[k][j] *= pivot;
    FOR(i, B) if (i != k) {
      const double factor = C[i][k];
      FOR(j, B) C[i][j] -= factor * C[k][j];
      C[i][k] = -factor * pivot;
    }
    C[k][k] = pivot;
  }
  return least;
}

/* C -= F^T G */
INLINE void eliminate(wide_block *C, const wide_block *F, const wide_block *G) {
  FOR(i, B) {
    lanes sum = C->row[i];
    FOR(k, B) sum -= F->row[k][i] * G->row[k];
    C->row[i] = sum;
  }
}

/* Factorise every patch, with its diagonal times 1 + shift. Returns the least ratio of a pivot to
 * its diagonal entry. `place` is as above; `work` has room for 2 (fullest + largest) blocks. */
double factorise(const Rows *A, const Patches *P, double shift, int32_t *place, wide_block *work) {
  wide_block *upper = work, *lower = SYMMETRIC ? upper : upper + P->fullest;
  wide_block *diagonal = work + 2 * P->fullest, *scaled = diagonal + P->largest;
  int32_t slot[P->largest];
  double size[P->largest][B], least = 1;
  for (int64_t patch = 0; patch < P->count; ++patch) {
    const int64_t first = P->first[patch], *starts = P->starts + first, base = starts[0];
    const int n = P->first[patch + 1] - first;
    const int32_t *nodes = P->nodes + first;
    const uint16_t *later = P->later + base;
    memset(upper, 0, (starts[n] - base) * sizeof(wide_block));
    if (!SYMMETRIC) memset(lower, 0, (starts[n] - base) * sizeof(wide_block));
    memset(diagonal, 0, n * sizeof(wide_block));
    FOR(m, n) place[nodes[m]] = m;
    FOR(m, n) {
      for (int e = starts[m] - base; e < starts[m + 1] - base; ++e) slot[later[e]] = e;
      for (int64_t k = A->starts[nodes[m]]; k < A->starts[nodes[m] + 1]; ++k) {
        const int o = place[A->columns[k]];
        if (o < (SYMMETRIC ? m : 0)) continue;
        block C;
        fetch(A, k, C);
        if (o >= m) {
          wide_block *target = o == m ? diagonal + m : upper + slot[o];
          FOR(i, B) FOR(j, B) target->row[i][j] = C[i][j];
        } else {
          int e = starts[o] - base;
          while (later[e] != m) ++e;
          FOR(i, B) FOR(j, B) lower[e].row[i][j] = C[j][i];
        }
      }
      FOR(i, B) size[m][i] = fabs(diagonal[m].row[i][i] *= 1 + shift);
    }
    FOR(m, n) {
      const int begin = starts[m] - base, count = starts[m + 1] - starts[m];
      block inverse;
      place[nodes[m]] = -1;
      FOR(i, B) FOR(j, B) inverse[i][j] = diagonal[m].row[i][j];
      least = fmin(least, invert(inverse, size[m]));
      FOR(i, B) FOR(j, B) P->inverses[first + m][i][j] = inverse[j][i];
      FOR(e, count) FOR(i, B) {
        lanes right = {0}, left = {0};
        FOR(k, B) right += inverse[i][k] * upper[begin + e].row[k];
        FOR(k, B) left += inverse[k][i] * lower[begin + e].row[k];
        scaled[e].row[i] = right;
        FOR(j, B) P->right[base + begin + e][i][j] = right[j];
        if (!SYMMETRIC) FOR(j, B) P->left[base + begin + e][i][j] = left[j];
      }
      FOR(e, count) {
        const int o = later[begin + e];
        const wide_block mine = lower[begin + e];
        eliminate(diagonal + o, &mine, scaled + e);
        for (int f = e + 1, target = starts[o] - base; f < count; ++f, ++target) {
          while (later[target] != later[begin + f]) ++target;
          eliminate(upper + target, &mine, scaled + f);
          if (!SYMMETRIC) eliminate(lower + target, scaled + e, lower + begin + f);
        }
      }
    }
  }
  return least;
}

/* The vector of the sums of the lanes of each product. */
INLINE lanes totals(const lanes products[B]) {
#if defined(__AVX__) && B == 3
  const __m256d a = _mm256_hadd_pd(products[0], products[1]);
  const __m256d b = _mm256_hadd_pd(products[2], _mm256_setzero_pd());
  return (lanes)(_mm256_blend_pd(a, b, 12) + _mm256_permute2f128_pd(a, b, 0x21));
#else
  lanes sums = {0};
  FOR(i, B) FOR(j, B) sums[i] += products[i][j];
  return sums;
#endif
}

INLINE lanes row_times_x(const Rows *A, void *entries, int single, int64_t row) {
  lanes products[B] = {0};
  const int64_t begin = A->starts[row], end = A->starts[row + 1];
  if (single)
    for (int64_t k = begin; k < end; ++k)
      FOR(i, B) products[i] += ROW(((single_block *)entries)[k], i) * A->x[A->columns[k]];
  else
    for (int64_t k = begin; k < end; ++k)
      FOR(i, B) products[i] += ROW(((block *)entries)[k], i) * A->x[A->columns[k]];
  return totals(products);
}

enum { AHEAD = 3 /* rows, about the memory's latency */, CACHE_LINE = 64 };

INLINE void prefetch(const void *begin, const void *end) {
  for (const char *line = begin; line < (const char *)end; line += CACHE_LINE)
    __builtin_prefetch(line);
}

/* Relax the patches from `begin` up to, or down to, the one before `end`. */
void sweep(const Rows *A, const Patches *P, void *entries, int single, int64_t begin, int64_t end,
           const lanes *b) {
  const int64_t bytes = single ? sizeof(single_block) : sizeof(block);
  lanes r[P->largest];
  for (int64_t patch = begin; patch != end; patch += begin < end ? 1 : -1) {
    const int64_t first = P->first[patch], *starts = P->starts + first;
    const int n = P->first[patch + 1] - first;
    const int32_t *nodes = P->nodes + first;
    const char *factor = (const char *)(P->left + starts[0]);
    const int64_t share = (starts[n] - starts[0]) * sizeof(single_block) / n + 1;
    FOR(m, n) { /* The rows lie far apart, so the processor cannot foresee them. */
      const int64_t ahead = first + m + AHEAD;
      if (ahead < P->first[P->count]) {
        const int64_t *next = A->starts + P->nodes[ahead];
        prefetch((char *)entries + next[0] * bytes, (char *)entries + next[1] * bytes);
        prefetch(A->columns + next[0], A->columns + next[1]);
      }
      prefetch(factor + m * share, factor + (m + 1) * share);
      __builtin_prefetch(P->inverses + first + m);
      r[m] = b[nodes[m]] - row_times_x(A, entries, single, nodes[m]);
    }
    FOR(m, n) {
      const lanes y = r[m];
      for (int64_t e = starts[m]; e < starts[m + 1]; ++e) {
        lanes sum = r[P->later[e]];
        FOR(i, B) sum -= ROW(P->left[e], i) * y[i];
        r[P->later[e]] = sum;
      }
      lanes z = {0};
      FOR(i, B) z += ROW(P->inverses[first + m], i) * y[i];
      for (int i = B; i < LANES; ++i) z[i] = 0;
      r[m] = z;
    }
    for (int m = n - 1; m >= 0; --m) {
      lanes products[B] = {0};
      for (int64_t e = starts[m + 1] - 1; e >= starts[m]; --e)
        FOR(i, B) products[i] += ROW(P->right[e], i) * r[P->later[e]];
      A->x[nodes[m]] += r[m] -= totals(products);
    }
  }
}

/* r = b - A x in the first `count` rows. */
void residual(const Rows *A, void *entries, int single, int64_t count, const double (*b)[B],
              double (*r)[B]) {
  for (int64_t row = 0; row < count; ++row) {
    const lanes product = row_times_x(A, entries, single, row);
    FOR(i, B) r[row][i] = b[row][i] - product[i];
  }
}

/* Copy `count` nodes to or from the padded layout. */
void pad(int64_t count, const double (*values)[B], lanes *padded) {
  for (int64_t node = 0; node < count; ++node) FOR(i, B) padded[node][i] = values[node][i];
}

void unpad(int64_t count, const lanes *padded, double (*values)[B]) {
  for (int64_t node = 0; node < count; ++node) FOR(i, B) values[node][i] = padded[node][i];
}
