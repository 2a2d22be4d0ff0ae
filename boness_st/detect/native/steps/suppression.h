/* What candidates do to each other: NMS where they land, and soft NMS, as in `keypoints.py`. */
#pragma once
#include "grid.h"
#include "head.h"

enum {
  CELL = 4,
  WINDOW = 11,  /* a candidate is compared with the best in each cell of a window of this side */
  MAX_MOVE = 2, /* REACH, rounded */
  CANDIDATES_A_TASK = 256,
};

static const float DEVIATION = 11; /* pixels, of the Gaussian that weights those cells */

static float crowding_exponent(const Call *call) {
  return call->options->crowding < 0 ? call->detector->network.crowding : call->options->crowding;
}

static int landing_radius(const Call *call) {
  return call->options->keep_corners ? 0 : MAX(2, call->options->nms_radius);
}

/* How many cells apart two candidates can be, if one affects the other. */
static int cells_of_influence(const Call *call) {
  return DIVIDE_UP(landing_radius(call) + 2 * MAX_MOVE, CELL) +
         (crowding_exponent(call) ? WINDOW / 2 : 0);
}

typedef struct {
  Candidates candidates;
  const Tile *tile;
  int radius;
  Grid landed;
  uint8_t *suppressed;
  Map best; /* each cell's smallest error */
  float exponent;
  float weights[CELL][PANEL]; /* along an axis of the window, for each place within a cell */
} Suppression;

INLINE int landing(int pixel, float step, const Span *span) {
  int whole =
      (step > 0.5f) + (step >= 1.5f) - (step < -0.5f) - (step <= -1.5f); /* as torch rounds */
  return CLAMP(pixel + whole, 0, span->length - 1);
}

static bool is_suppressed(const Suppression *job, int index) {
  const Candidate *own = &job->candidates.items[index];
  int x = landing(own->x, own->dx, &job->tile->x), y = landing(own->y, own->dy, &job->tile->y);
  int r = job->radius;
  FOR_EACH_IN (i, &job->landed, (x - r) / CELL, (y - r) / CELL, (x + r) / CELL, (y + r) / CELL) {
    const Candidate *other = &job->candidates.items[i];
    if ((i < index ? other->error <= own->error : other->error < own->error) &&
        abs(landing(other->x, other->dx, &job->tile->x) - x) <= r &&
        abs(landing(other->y, other->dy, &job->tile->y) - y) <= r)
      return true;
  }
  return false;
}

static void landing_task(const void *argument, int index, int thread) {
  (void)thread;
  const Suppression *job = argument;
  int first = index * CANDIDATES_A_TASK;
  for (int i = first; i < MIN(first + CANDIDATES_A_TASK, job->candidates.count); i++)
    job->suppressed[i] = is_suppressed(job, i);
}

/* Of keypoints that land within the radius of each other, only the best stays. */
static void suppress_landed(const Call *call, const Tile *tile, Candidates candidates) {
  Suppression job = {candidates, tile, .radius = landing_radius(call)};
  if (!job.radius) return;
  job.landed =
      new_grid(call, tile->x.length / CELL + 1, tile->y.length / CELL + 1, candidates.count);
  job.suppressed = ARRAY(call->detector, MARKS, uint8_t, candidates.count);
  for (int i = 0; i < candidates.count; i++) {
    const Candidate *each = &candidates.items[i];
    insert(&job.landed, landing(each->x, each->dx, &tile->x) / CELL,
           landing(each->y, each->dy, &tile->y) / CELL, i);
  }
  in_parallel(call, landing_task, &job, candidates.count, CANDIDATES_A_TASK);
  for (int i = 0; i < candidates.count; i++)
    if (job.suppressed[i]) candidates.items[i].error = INFINITY;
}

/* The number of cells around a candidate that hold a smaller error, weighted by their distance. */
static float better_neighbours(const Suppression *job, const Candidate *own) {
  const float *across = job->weights[own->x % CELL], *down = job->weights[own->y % CELL];
  const float *best = cell(&job->best, own->x / CELL - WINDOW / 2, own->y / CELL - WINDOW / 2);
  float gain = 1 / own->error;
  Vector sum = {0};
  for (int x = 0; x < WINDOW; x += LANES) {
    Vector column = {0};
    for (int y = 0; y < WINDOW; y++) {
      /* sigmoid(log(own / other) / 0.05) is 1 / (1 + (other / own) ** 20). */
      Vector ratio = clamped(load(best + y * job->best.row + x) * gain, 0.25f, 4);
      Vector fourth = (ratio * ratio) * (ratio * ratio), eighth = fourth * fourth;
      column += down[y] / fused(eighth * eighth, fourth, broadcast(1));
    }
    sum = fused(column, load(across + x), sum);
  }
  return MAX(total(sum) - across[WINDOW / 2] * down[WINDOW / 2] / 2, 0); /* less itself */
}

static void crowding_task(const void *argument, int index, int thread) {
  (void)thread;
  const Suppression *job = argument;
  int first = index * CANDIDATES_A_TASK;
  for (int i = first; i < MIN(first + CANDIDATES_A_TASK, job->candidates.count); i++) {
    Candidate *each = &job->candidates.items[i];
    if (each->wanted && each->error < INFINITY)
      each->error *= powf(1 + better_neighbours(job, each), job->exponent);
  }
}

/* Multiplies each error by (1 + n) ** exponent, where n counts the better candidates nearby. */
static void suppress_crowded(const Call *call, const Tile *tile, Candidates candidates) {
  Suppression job = {candidates, tile, .exponent = crowding_exponent(call)};
  if (!job.exponent) return;
  for (int place = 0; place < CELL; place++)
    for (int i = 0; i < WINDOW; i++) {
      float offset = (i - WINDOW / 2) * CELL + (CELL - 1) / 2.0f - place;
      job.weights[place][i] = expf(-offset * offset / (2 * DEVIATION * DEVIATION));
    }
  job.best = new_map(call, BEST_ERRORS, tile->x.length / CELL + 1, tile->y.length / CELL + 1, 1,
                     WINDOW / 2);
  for (int y = -WINDOW / 2; y < job.best.height + WINDOW / 2; y++)
    for (int x = -WINDOW / 2; x < job.best.width + WINDOW / 2; x += LANES)
      store(cell(&job.best, x, y), broadcast(INFINITY));
  for (int i = 0; i < candidates.count; i++) {
    const Candidate *each = &candidates.items[i];
    float *best = cell(&job.best, each->x / CELL, each->y / CELL);
    *best = MIN(*best, each->error);
  }
  in_parallel(call, crowding_task, &job, candidates.count, CANDIDATES_A_TASK);
}
