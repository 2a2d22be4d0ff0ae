/* The maps that the compass and the descriptor sample, as `octaves` in `networks/invariant.py`. */
#pragma once
#include "gray.h"

/* Four octaves of the image, and two of its gradient's magnitude. */
static const int OCTAVE_STRIDES[OCTAVES] = {1, 2, 4, 8, 4, 8};

typedef struct {
  Map input, output;
  float *scratch;
} Filter;

static void gradient_task(const void *argument, int band, int thread) {
  (void)thread;
  const Filter job = *(const Filter *)argument;
  for (int y = band * BAND; y < MIN((band + 1) * BAND, job.output.height); y++)
    for (int x = 0; x < job.output.width; x += LANES) {
      const float *at = cell(&job.input, x, y);
      Vector across = load(at + 1) - load(at - 1);
      Vector down = load(at + job.input.row) - load(at - job.input.row);
      store(cell(&job.output, x, y), root(fused(across, across, down * down)) * 0.5f);
    }
}

static void halving_task(const void *argument, int band, int thread) {
  const Filter job = *(const Filter *)argument;
  int width = job.input.width;
  float *restrict sums = job.scratch + thread * job.input.row + 2;
  for (int y = band * BAND; y < MIN((band + 1) * BAND, job.output.height); y++) {
    const float *rows[5];
    for (int i = 0; i < 5; i++)
      rows[i] = cell(&job.input, 0, CLAMP(2 * y + i - 2, 0, job.input.height - 1));
    for (int x = 0; x < width; x += LANES)
      store(sums + x, (load(rows[0] + x) + load(rows[4] + x)) +
                          4 * (load(rows[1] + x) + load(rows[3] + x)) + 6 * load(rows[2] + x));
    sums[-2] = sums[-1] = sums[0], sums[width] = sums[width + 1] = sums[width - 1];
    float *restrict to = cell(&job.output, 0, y);
    for (int x = 0; x < job.output.width; x++) {
      const float *at = sums + 2 * x;
      to[x] = ((at[-2] + at[2]) + 4 * (at[-1] + at[1]) + 6 * at[0]) / 256;
    }
  }
}

/* A binomial filter, at every other pixel. Interpolation may read the border, with no weight. */
static Map halved(const Call *call, int buffer, Map input) {
  Map output = new_map(call, buffer, (input.width + 1) / 2, (input.height + 1) / 2, 1, 1);
  zero_border(&output, 1);
  in_parallel(call, halving_task, &(Filter){input, output, scratch(call, input.row)}, output.height,
              BAND);
  return output;
}

static void build_octaves(const Call *call, const Tile *tile, Map maps[OCTAVES]) {
  maps[0] = tile_in_gray(call, tile, 1);
  maps[0].width = tile->x.length, maps[0].height = tile->y.length;
  Map gradient = new_map(call, RESPONSE, maps[0].width, maps[0].height, 1, 1);
  in_parallel(call, gradient_task, &(Filter){maps[0], gradient, NULL}, gradient.height, BAND);
  maps[4] = halved(call, MAPS + 4, halved(call, MAPS, gradient));
  for (int i = 1; i < OCTAVES; i++)
    if (i != 4) maps[i] = halved(call, MAPS + i, maps[i - 1]);
}

enum { MAX_SAMPLES = 64 };

/* Offsets from a keypoint, in cells of one of the maps. */
typedef struct {
  int map, count;
  float x[MAX_SAMPLES], y[MAX_SAMPLES];
} Pattern;

/* A keypoint in a tile, with the x axis of its pattern. */
typedef struct {
  float x, y, cos, sin;
} Frame;

/* Reads a pattern bilinearly. The edge of the map is repeated. */
static void sample(const Map maps[OCTAVES], const Pattern *pattern, Frame frame,
                   float *restrict values) {
  const Map map = maps[pattern->map];
  int count = ROUND_UP(pattern->count, LANES), cells[MAX_SAMPLES];
  float across[MAX_SAMPLES], down[MAX_SAMPLES], top[MAX_SAMPLES][2], bottom[MAX_SAMPLES][2];
  float shrink = 1.0f / OCTAVE_STRIDES[pattern->map];
  for (int i = 0; i < count; i += LANES) {
    Vector u = load(pattern->x + i), v = load(pattern->y + i);
    Vector x = clamped(frame.x * shrink + frame.cos * u - frame.sin * v, 0, map.width - 1);
    Vector y = clamped(frame.y * shrink + frame.sin * u + frame.cos * v, 0, map.height - 1);
    Integers column = __builtin_convertvector(x, Integers);
    Integers row = __builtin_convertvector(y, Integers), index = row * (int)map.row + column;
    store(across + i, x - __builtin_convertvector(column, Vector));
    store(down + i, y - __builtin_convertvector(row, Vector));
    memcpy(cells + i, &index, sizeof index);
  }
  for (int i = 0; i < count; i++) {
    memcpy(top[i], map.origin + cells[i], sizeof top[i]);
    memcpy(bottom[i], map.origin + map.row + cells[i], sizeof bottom[i]);
  }
  for (int i = 0; i < count; i++) {
    float left = top[i][0] + down[i] * (bottom[i][0] - top[i][0]);
    float right = top[i][1] + down[i] * (bottom[i][1] - top[i][1]);
    values[i] = left + across[i] * (right - left);
  }
}
