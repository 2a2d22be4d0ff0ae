/* Shi-Tomasi's response and its maxima, with the arithmetic of `method/corners.py`. */
#pragma once
#include "tile.h"

enum { EDGE = 2 }; /* the response reads this far, and no corner is nearer to the image's edge */

static const double WINDOW_CENTRE = 1.2840254166877414; /* exp(1 / 4) */
static const float ROUNDING_SHARE = 1e-6f, ROUNDING_FLOOR = 1e-12f;

/* A corner, and later what the network says of it. */
typedef struct {
  int x, y; /* its pixel in the tile */
  float response;
  float dx, dy;        /* from the pixel to the keypoint */
  float error;         /* infinite if the candidate is dropped */
  float covariance[3]; /* as the head gives it */
  bool wanted;         /* whether it may become a keypoint, or only affects others */
} Candidate;

typedef struct {
  Candidate *items;
  int count;
} Candidates;

typedef struct {
  const Map *gray, *response;
  float *scratch;
  int radius;
  float floor;
  int *columns; /* for each row, the number of its maxima, and then their x */
} CornerJob;

INLINE Vector window(Vector before, Vector centre, Vector after) {
  return fused(centre, broadcast((float)WINDOW_CENTRE), before + after);
}

/* Three rows of each product of the gradient, and one of their sums. */
static size_t response_scratch(const Map *gray) { return 12 * gray->row; }

static void response_task(const void *argument, int band, int thread) {
  const CornerJob *job = argument;
  const float scale = (float)(1 / (4 * (2 + WINDOW_CENTRE) * (2 + WINDOW_CENTRE)));
  int width = job->response->width, top = band * BAND;
  ptrdiff_t row = job->gray->row;
  float *products = job->scratch + thread * response_scratch(job->gray), *sums = products + 9 * row;
  for (int y = top - 1; y <= MIN(top + BAND, job->response->height); y++) {
    const float *a = cell(job->gray, -2, y - 1), *b = a + row, *c = b + row;
    float *older = products + (y + 1) % 3 * 3 * row, *old = products + (y + 2) % 3 * 3 * row;
    float *now = products + (y + 3) % 3 * 3 * row;
    for (int x = 0; x < width + 2; x += LANES) {
      Vector up[3], down[3];
      UNROLLED_FOR (int i = 0; i < 3; i++) {
        up[i] = load(a + x + i) + load(b + x + i);
        down[i] = load(b + x + i) + load(c + x + i);
      }
      Vector u = (down[1] + down[2]) - (up[0] + up[1]), v = (up[1] + up[2]) - (down[0] + down[1]);
      Vector product[3] = {u * u, v * v, u * v};
      UNROLLED_FOR (int i = 0; i < 3; i++) {
        ptrdiff_t at = i * row + x;
        store(now + at, product[i]);
        if (y > top) store(sums + at, window(load(older + at), load(old + at), product[i]));
      }
    }
    float *response = cell(job->response, 0, y - 1);
    for (int x = 0; y > top && x < width; x += LANES) {
      Vector tensor[3];
      UNROLLED_FOR (int i = 0; i < 3; i++) {
        const float *at = sums + i * row + x;
        tensor[i] = window(load(at), load(at + 1), load(at + 2));
      }
      Vector uu = tensor[0], vv = tensor[1], uv = tensor[2];
      Vector gap = root(fused(4 * uv, uv, (uu - vv) * (uu - vv)));
      store(response + x, larger(((uu + vv) * (1 - ROUNDING_SHARE) - gap) * scale, broadcast(0)));
    }
  }
}

/* Which of LANES pixels are maxima. Of equal neighbours, the first in reading order wins. */
INLINE unsigned maxima_at(const float *at, ptrdiff_t row, int radius, float floor) {
  Vector earlier = broadcast(floor), later = earlier;
  UNROLLED_FOR (int y = 0; y <= 2; y++)
    UNROLLED_FOR (int x = -2; x <= 2; x++) {
      if ((y == 0 && x <= 0) || MAX(y, abs(x)) > radius) continue;
      earlier = larger(earlier, load(at - y * row - x));
      later = larger(later, load(at + y * row + x));
    }
  return bits((load(at) > earlier) & (load(at) >= later));
}

/* The same test for one pixel, within any radius. */
static bool is_maximum(const Map *response, int x, int y, int radius) {
  const float *own = cell(response, x, y);
  for (int v = MAX(y - radius, 0); v <= MIN(y + radius, response->height - 1); v++)
    for (int u = MAX(x - radius, 0); u <= MIN(x + radius, response->width - 1); u++) {
      const float *other = cell(response, u, v);
      if (other < own ? *other >= *own : *other > *own) return false;
    }
  return true;
}

static int *row_of_columns(const CornerJob *job, int y) {
  return job->columns + (ptrdiff_t)y * (job->response->width / 2 + 1);
}

static void maxima_task(const void *argument, int band, int thread) {
  (void)thread;
  const CornerJob *job = argument;
  const Map response = *job->response;
  int end = response.width - EDGE, radius = job->radius;
  float floor = job->floor;
  for (int y = MAX(band * BAND, EDGE); y < MIN((band + 1) * BAND, response.height - EDGE); y++) {
    int *columns = row_of_columns(job, y), count = 0;
    const float *row = cell(&response, 0, y);
    /* Bits are collected for 64 pixels, as a branch for each vector would be mispredicted. */
    for (int start = EDGE; start < end; start += 64) {
      uint64_t found = 0;
      for (int x = start; x < MIN(start + 64, end); x += LANES) {
        uint64_t some = radius == 1 ? maxima_at(row + x, response.row, 1, floor)
                                    : maxima_at(row + x, response.row, 2, floor);
        found |= some << (x - start);
      }
      for (; found; found &= found - 1) {
        int x = start + __builtin_ctzll(found);
        if (x < end && (radius <= 2 || is_maximum(&response, x, y, radius))) columns[++count] = x;
      }
    }
    columns[0] = count;
  }
}

/* Fills in `response`, and gives its maxima in reading order. */
static Candidates propose(const Call *call, const Tile *tile, const Map *gray, Map *response) {
  int width = tile->x.length, height = tile->y.length;
  *response = new_map(call, RESPONSE, width, height, 1, 1);
  CornerJob job = {
      .gray = gray,
      .response = response,
      .scratch = scratch(call, response_scratch(gray)),
      .radius = call->options->nms_radius,
      .floor = MAX(call->options->min_response, ROUNDING_FLOOR),
      .columns = ARRAY(call->detector, COLUMNS, int, (uint64_t)height *(width / 2 + 1)),
  };
  in_parallel(call, response_task, &job, height, BAND);
  in_parallel(call, maxima_task, &job, height, BAND);

  int count = 0;
  for (int y = EDGE; y < height - EDGE; y++) count += row_of_columns(&job, y)[0];
  Candidate *items = ARRAY(call->detector, CANDIDATES, Candidate, count), *next = items;
  for (int y = EDGE; y < height - EDGE; y++) {
    const int *columns = row_of_columns(&job, y);
    for (int i = 1; i <= columns[0]; i++) *next++ = (Candidate){columns[i], y, .wanted = true};
  }
  return (Candidates){items, count};
}
