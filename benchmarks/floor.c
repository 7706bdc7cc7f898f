// Newton's method for the FGM modified Weibull model under right censoring, derived by hand.
// The parameters z are log rate, shape and accel for each side, then phi. It needs GCC or Clang.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#define P 7
#define MAX_TURNS 100
#define TOLERANCE 1e-9
#define UNROLLED _Pragma("GCC unroll 8")

// A cast between these two keeps the bits.
typedef double vector __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

// LANES pairs. Unused lanes are zero throughout, and so add nothing to any sum.
typedef struct {
  vector t[2], log_t[2], event[2], used;
} Block;

// Only the lower triangle of the information is filled.
typedef struct {
  double z[P], value, score[P], information[P][P];
} Point;

static const double LOWER[P] = {-INFINITY, -INFINITY, 0, -INFINITY, -INFINITY, 0, -1};
static const double UPPER[P] = {INFINITY, INFINITY, INFINITY, INFINITY, INFINITY, INFINITY, 1};
static const double LOG_2 = 0.6931471805599453;
static const vector ZERO = {0};

static inline double sum(vector x) {
  double total = 0;
  for (int lane = 0; lane < LANES; lane++) total += x[lane];
  return total;
}

static inline vector choose(bits mask, vector yes, vector no) {
  return (vector)((mask & (bits)yes) | (~mask & (bits)no));
}

// exp(x) for x below 700, to 13 digits. Adding 1.5 * 2^52 rounds to an integer in the low bits.
static inline vector vector_exp(vector x) {
  x = choose((bits)(x < -700), ZERO - 700, x);
  vector rounded = x * (1 / LOG_2) + 0x1.8p52;
  vector r = x - (rounded - 0x1.8p52) * LOG_2, r2 = r * r, r4 = r2 * r2;
  vector low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
  vector middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
  vector high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
  return (vector)((bits)(low + r4 * (middle + r4 * high)) + ((bits)rounded << 52));
}

// Write a positive x as m * 2^e, with m in [1, 2). This gives m, and adds e to `exponent`.
static inline vector split(vector x, vector *exponent) {
  *exponent += (vector)(((bits)x >> 52) | (bits)(ZERO + 0x1p52)) - (0x1p52 + 1023);
  return (vector)(((bits)x << 12 >> 12) | (bits)(ZERO + 1));
}

// log(x) for positive x, by the series of 2 atanh(s) about the square root of 2.
static inline vector vector_log(vector x) {
  vector exponent = ZERO + 0.5, m = split(x, &exponent);
  vector s = (m - sqrt(2)) / (m + sqrt(2)), series = ZERO;
  UNROLLED for (int k = 15; k > 0; k -= 2) series = series * (s * s) + 2. / k;
  return exponent * LOG_2 + s * series;
}

// The value, score and information at point->z, in one pass over the pairs.
static void evaluate(const Block *blocks, int count, Point *point) {
  const double *z = point->z, phi = z[6];
  vector value = ZERO, score[P] = {0}, information[P][P] = {0};
  // The terms that need a log are multiplied together, and the log is taken once.
  vector product = ZERO + 1, exponent = ZERO;
  for (const Block *b = blocks; b < blocks + count; b++) {
    vector h[2], lean[2], rise[2], slope[2];
    UNROLLED for (int k = 0; k < 2; k++) {
      vector growth = z[3 * k + 2] * b->t[k];
      vector log_h = z[3 * k] + z[3 * k + 1] * b->log_t[k] + growth;
      h[k] = b->used * vector_exp(choose((bits)(log_h > 300), ZERO + 300, log_h));
      vector tail = (1 + b->event[k]) * vector_exp(-h[k]);
      lean[k] = 1 - tail;
      rise[k] = tail * h[k];  // The derivative of lean in log h.
      slope[k] = choose((bits)(b->event[k] > 0), z[3 * k + 1] + growth, ZERO + 1);
      value += b->event[k] * (log_h - b->log_t[k]) - h[k];
    }
    vector bracket = 1 + phi * lean[0] * lean[1], inverse = 1 / bracket;
    product = split(product * (bracket * slope[0] * slope[1]), &exponent);

    // x holds the derivatives of log h in a side's three parameters.
    vector x[2][3] = {{ZERO + 1, b->log_t[0], b->t[0]}, {ZERO + 1, b->log_t[1], b->t[1]}};
    vector by_phi = lean[0] * lean[1] * inverse;
    vector across = phi * rise[0] * rise[1] * inverse * inverse;
    score[6] += by_phi;
    information[6][6] += by_phi * by_phi;
    UNROLLED for (int k = 0; k < 2; k++) {
      vector tilt = lean[1 - k] * rise[k] * inverse, pull = phi * tilt;
      vector first = b->event[k] - h[k] + pull, second = h[k] + pull * (h[k] + pull - 1);
      vector share = b->event[k] / slope[k], share_t = share * b->t[k];
      int at = 3 * k;
      score[at] += first;
      score[at + 1] += first * b->log_t[k] + share;
      score[at + 2] += first * b->t[k] + share_t;
      vector second_log = second * b->log_t[k], second_t = second * b->t[k];
      information[at][at] += second;
      information[at + 1][at] += second_log;
      information[at + 2][at] += second_t;
      information[at + 1][at + 1] += second_log * b->log_t[k] + share * share;
      information[at + 2][at + 1] += second_log * b->t[k] + share * share_t;
      information[at + 2][at + 2] += second_t * b->t[k] + share_t * share_t;
      UNROLLED for (int i = 0; i < 3; i++) information[6][at + i] -= tilt * inverse * x[k][i];
    }
    UNROLLED for (int i = 0; i < 3; i++)
      UNROLLED for (int j = 0; j < 3; j++) information[3 + i][j] -= across * x[1][i] * x[0][j];
  }
  point->value = sum(value + vector_log(product) + exponent * LOG_2);
  for (int i = 0; i < P; i++) {
    point->score[i] = sum(score[i]);
    for (int j = 0; j <= i; j++) point->information[i][j] = sum(information[i][j]);
  }
}

// Cholesky's factor of the information in the parameters not held, with its diagonal inverted.
// `ridge` inflates the diagonal first. This gives 0 if the matrix is not positive definite.
static int factor(const Point *point, const int *held, double ridge, double root[P][P]) {
  UNROLLED for (int j = 0; j < P; j++)
    UNROLLED for (int i = j; i < P; i++) {
      double entry = held[i] || held[j] ? i == j : point->information[i][j];
      if (i == j) entry += ridge * fabs(entry);
      UNROLLED for (int k = 0; k < j; k++) entry -= root[i][k] * root[j][k];
      if (i == j && !(entry > 0)) return 0;
      root[i][j] = i == j ? 1 / sqrt(entry) : entry * root[j][j];
    }
  return 1;
}

// Replace x by inverse(root) x. This gives its squared length.
static double forward(double root[P][P], double *x) {
  double length = 0;
  UNROLLED for (int i = 0; i < P; i++) {
    UNROLLED for (int k = 0; k < i; k++) x[i] -= root[i][k] * x[k];
    x[i] *= root[i][i];
    length += x[i] * x[i];
  }
  return length;
}

// Replace x by inverse(root') x.
static void backward(double root[P][P], double *x) {
  UNROLLED for (int i = P - 1; i >= 0; i--) {
    UNROLLED for (int k = i + 1; k < P; k++) x[i] -= root[k][i] * x[k];
    x[i] *= root[i][i];
  }
}

// Each side's shape from the spread of its log times, a small accel, and the best rate for those.
static void start(const Block *blocks, int count, int n, double *z) {
  for (int k = 0; k < 2; k++) {
    vector events = ZERO, times = ZERO, logs = ZERO, squares = ZERO, exposure = ZERO;
    for (const Block *b = blocks; b < blocks + count; b++) {
      events += b->event[k];
      times += b->t[k];
      logs += b->log_t[k];
      squares += b->log_t[k] * b->log_t[k];
    }
    double mean = sum(logs) / n, shape = 1 / sqrt(sum(squares) / n - mean * mean);
    double accel = 0.2 * n / sum(times);
    for (const Block *b = blocks; b < blocks + count; b++)
      exposure += b->used * vector_exp(shape * b->log_t[k] + accel * b->t[k]);
    z[3 * k] = log(sum(events) / sum(exposure));
    z[3 * k + 1] = shape;
    z[3 * k + 2] = accel;
  }
  z[6] = 0;
}

// Halve the step, clipped to the bounds, until the value does not fall. This gives 0 if none does.
static int climb(const Block *blocks, int count, const double *step, Point *point) {
  Point trial;
  for (double size = 1; size > 1e-10; size /= 2) {
    for (int i = 0; i < P; i++) {
      double moved = point->z[i] + size * step[i];
      trial.z[i] = moved < LOWER[i] ? LOWER[i] : moved > UPPER[i] ? UPPER[i] : moved;
    }
    if (!(trial.z[1] > 0 && trial.z[4] > 0)) continue;
    evaluate(blocks, count, &trial);
    if (isfinite(trial.value) && trial.value >= point->value - 1e-10) {
      *point = trial;
      return 1;
    }
  }
  return 0;
}

// Projected Newton, which holds a parameter on a bound that its score presses against.
static int maximize(const Block *blocks, int count, Point *point) {
  evaluate(blocks, count, point);
  for (int turn = 0; turn < MAX_TURNS; turn++) {
    int held[P];
    double step[P], root[P][P], ridge = 0;
    for (int i = 0; i < P; i++) {
      held[i] = point->z[i] == (point->score[i] < 0 ? LOWER[i] : UPPER[i]);
      step[i] = held[i] ? 0 : point->score[i];
    }
    while (!factor(point, held, ridge, root)) {
      ridge = ridge ? 10 * ridge : 1e-3;
      if (ridge > 1e6) return 0;
    }
    if (forward(root, step) < TOLERANCE && !ridge) return 1;
    backward(root, step);
    if (!climb(blocks, count, step, point)) return 0;
  }
  return 0;
}

// Write the maximum, the estimates and their standard errors, with rates in place of their logs.
static void report(const Point *point, double *out) {
  double root[P][P];
  int none[P] = {0}, definite = factor(point, none, 0, root);
  out[0] = point->value;
  for (int i = 0; i < P; i++) {
    int is_rate = i == 0 || i == 3;
    double column[P] = {0};
    out[1 + i] = is_rate ? exp(point->z[i]) : point->z[i];
    column[i] = is_rate ? out[1 + i] : 1;
    if (definite) out[1 + P + i] = sqrt(forward(root, column));
  }
}

// Copy one side of a sample into the blocks. A time is an event where its two bounds are equal.
static void load(const double *lower, const double *upper, int n, int side, Block *blocks) {
  for (int i = 0; i < n; i += LANES) {
    vector t = ZERO, end = ZERO;
    if (i + LANES <= n) {
      memcpy(&t, lower + i, sizeof t);
      memcpy(&end, upper + i, sizeof end);
    } else {
      memcpy(&t, lower + i, (n - i) * sizeof(double));
      memcpy(&end, upper + i, (n - i) * sizeof(double));
    }
    Block *b = blocks + i / LANES;
    b->used = choose((bits)(t > 0), ZERO + 1, ZERO);
    b->t[side] = t;
    b->log_t[side] = b->used * vector_log(t);
    b->event[side] = choose((bits)(t == end), b->used, ZERO);
  }
}

// Fit samples of n pairs with positive times. `out` has a row of 1 + 2P for each, and what cannot
// be found is left as it was. This gives 0 if memory ran out.
int fit(long samples, int n, const double *lower1, const double *upper1, const double *lower2,
        const double *upper2, double *out) {
  int count = (n + LANES - 1) / LANES;
  Block *blocks = aligned_alloc(sizeof(vector), count * sizeof(Block));
  if (!blocks) return 0;
  for (long s = 0; s < samples; s++) {
    Point point;
    load(lower1 + s * n, upper1 + s * n, n, 0, blocks);
    load(lower2 + s * n, upper2 + s * n, n, 1, blocks);
    start(blocks, count, n, point.z);
    if (maximize(blocks, count, &point)) report(&point, out + s * (1 + 2 * P));
  }
  free(blocks);
  return 1;
}
