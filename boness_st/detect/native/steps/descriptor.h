/* Angles and descriptors: `Compass` and `InvariantNetwork` of `networks/invariant.py`. */
#pragma once
#include "layer.h"
#include "octaves.h"

enum {
  DESCRIPTOR_HALO = 112,
  RINGS = 4,
  /* A keypoint's scratch floats. The first part holds each grid in turn, and then the hidden
     layer. The second holds the grids' outputs with their contrasts, and then the descriptor. */
  ROW = HIDDEN_WIDTH + JOINED + PANEL,
};

static const float TURN = 6.2831853f;
static const float SAMPLES_MIN_CONTRAST = 0.004f, MIN_GRADIENT = 0.002f;

typedef struct {
  const Layer *layers;
  Pattern rings[RINGS], grids[OCTAVES];
  Map maps[OCTAVES];
  const Tile *tile;
  float unit;              /* the scale of a keypoint whose pattern has its own size */
  const uint64_t *indices; /* of the tile's keypoints, in the lower 32 bits */
  int count;
  boness_keypoint *keypoints;
  float *descriptors; /* NULL for angles alone */
  float *scratch;
} DescriptorJob;

static void make_patterns(DescriptorJob *job) {
  const float radii[RINGS] = {2.2f, 4, 7, 11}, steps[OCTAVES] = {1.5f, 3, 6, 12, 5, 12};
  for (int r = 0; r < RINGS; r++) {
    Pattern *ring = &job->rings[r];
    *ring = (Pattern){.map = (r + 1) / 2, .count = BINS};
    for (int i = 0; i < BINS; i++) {
      ring->x[i] = radii[r] / OCTAVE_STRIDES[ring->map] * cosf(TURN * i / BINS);
      ring->y[i] = radii[r] / OCTAVE_STRIDES[ring->map] * sinf(TURN * i / BINS);
    }
  }
  for (int map = 0; map < OCTAVES; map++) {
    int side = map < 4 ? 8 : 6;
    Pattern *grid = &job->grids[map];
    *grid = (Pattern){.map = map, .count = side * side};
    for (int i = 0; i < grid->count; i++) {
      grid->x[i] = (i % side - (side - 1) / 2.0f) * steps[map] / OCTAVE_STRIDES[map];
      grid->y[i] = (i / side - (side - 1) / 2.0f) * steps[map] / OCTAVE_STRIDES[map];
    }
  }
}

static Frame frame_of(const DescriptorJob *job, const boness_keypoint *keypoint, float angle) {
  const Tile *tile = job->tile;
  float size = CLAMP(keypoint->scale / job->unit, tile->level->index ? 0 : 1, 1.25f);
  return (Frame){reduced(keypoint->x, tile->level->scale_x) - tile->x.origin,
                 reduced(keypoint->y, tile->level->scale_y) - tile->y.origin, size * cosf(angle),
                 size * sinf(angle)};
}

/* The mean of the highest bin and four beside it, in [0, 2 pi). */
static float peak(float logits[BINS][LANES]) {
  int best = 0;
  for (int i = 1; i < BINS; i++) best = logits[i][0] > logits[best][0] ? i : best;
  float sum = 0, moment = 0;
  for (int i = -2; i <= 2; i++) {
    float weight = expf(logits[(best + i + BINS) % BINS][0] - logits[best][0]);
    sum += weight, moment += weight * i;
  }
  float bin = best + moment / sum;
  bin = bin < 0 ? bin + BINS : bin;
  return bin < BINS ? bin * (TURN / BINS) : 0;
}

/* A circular convolution has a place for each bin. Its inputs are repeated around their ends. */
static float find_angle(const DescriptorJob *job, const boness_keypoint *keypoint) {
  float samples[RINGS * BINS], rings[RINGS][2 * BINS], mean;
  float first[BINS + 2][COMPASS_WIDTH], second[BINS][COMPASS_WIDTH], logits[BINS][LANES];
  ptrdiff_t offsets[RINGS * BINS];
  Frame frame = frame_of(job, keypoint, 0);
  for (int r = 0; r < RINGS; r++) sample(job->maps, &job->rings[r], frame, samples + r * BINS);
  normalise(samples, RINGS * BINS, SAMPLES_MIN_CONTRAST, &mean);
  for (int r = 0; r < RINGS; r++)
    for (int i = 0; i < BINS; i++) {
      rings[r][i] = rings[r][BINS + i] = samples[r * BINS + i];
      offsets[r * BINS + i] = r * 2 * BINS + i;
    }
  Rows outputs = {(float *)first + COMPASS_WIDTH, COMPASS_WIDTH};
  Places places = in_rows((Rows){(float *)rings, 1}, outputs, BINS);
  apply(&job->layers[COMPASS_FIRST], &places, offsets, RELU);
  memcpy(first[0], first[BINS], sizeof first[0]);
  memcpy(first[BINS + 1], first[1], sizeof first[0]);
  outputs.first = (float *)second;
  linear(&job->layers[COMPASS_SECOND], (Rows){(float *)first, COMPASS_WIDTH}, outputs, BINS, RELU);
  linear(&job->layers[COMPASS_LAST], outputs, (Rows){(float *)logits, LANES}, BINS, LINEAR);
  return peak(logits);
}

/* Follows an 8x8 grid with the standardised sizes of its differences, down and across. */
static void add_differences(float *grid) {
  float across[64];
  for (int i = 0; i < 63; i++) across[i] = (fabsf(grid[i + 1] - grid[i]) - 0.55f) * 1.7f;
  for (int i = 0; i < 56; i++) grid[64 + i] = (fabsf(grid[i + 8] - grid[i]) - 0.55f) * 1.7f;
  for (int y = 0; y < 8; y++) memcpy(grid + 120 + 7 * y, across + 8 * y, sizeof(float[7]));
}

static void describe_frames(const DescriptorJob *job, const Frame *frames, int count, Rows rows) {
  Rows joined = {rows.first + HIDDEN_WIDTH, rows.step}, outputs = joined;
  for (int map = 0; map < OCTAVES; map++) {
    const Pattern *grid = &job->grids[map];
    for (int i = 0; i < count; i++) sample(job->maps, grid, frames[i], row_at(rows, i));
    for (int i = 0; i < count; i++) {
      float *values = row_at(rows, i), mean;
      for (int k = 0; map >= 4 && k < grid->count; k += LANES)
        store(values + k, root(load(values + k) + MIN_GRADIENT));
      row_at(joined, i)[JOINED + map] =
          logf(normalise(values, grid->count, SAMPLES_MIN_CONTRAST, &mean));
    }
    for (int i = 0; map < 4 && i < count; i++) add_differences(row_at(rows, i));
    linear(&job->layers[GRIDS + map], rows, outputs, count, RELU);
    outputs.first += job->layers[GRIDS + map].outputs;
  }
  for (int i = 0; i < count; i++) {
    float *contrasts = row_at(joined, i) + JOINED, sum = 0;
    for (int map = 0; map < OCTAVES; map++) sum += contrasts[map];
    for (int map = 0; map < OCTAVES; map++) contrasts[map] -= sum / OCTAVES;
  }
  linear(&job->layers[HIDDEN], joined, rows, count, RELU);
  linear(&job->layers[OUTPUT], rows, joined, count, LINEAR);
}

static void descriptor_task(const void *argument, int index, int thread) {
  const DescriptorJob *job = argument;
  const uint64_t *indices = job->indices + index * PLACES;
  int count = MIN(PLACES, job->count - index * PLACES);
  Frame frames[PLACES];
  for (int i = 0; i < count; i++) {
    boness_keypoint *keypoint = &job->keypoints[(uint32_t)indices[i]];
    if (isnan(keypoint->angle)) keypoint->angle = find_angle(job, keypoint);
    frames[i] = frame_of(job, keypoint, keypoint->angle);
  }
  if (!job->descriptors) return;
  Rows rows = {job->scratch + thread * PLACES * ROW, ROW};
  describe_frames(job, frames, count, rows);
  for (int i = 0; i < count; i++) {
    const float *from = row_at(rows, i) + HIDDEN_WIDTH;
    float *to = job->descriptors + (size_t)(uint32_t)indices[i] * BONESS_DESCRIPTOR_LENGTH;
    Vector squares = {0};
    for (int k = 0; k < BONESS_DESCRIPTOR_LENGTH; k += LANES)
      squares = fused(load(from + k), load(from + k), squares);
    float gain = 1 / MAX(sqrtf(total(squares)), 1e-12f);
    for (int k = 0; k < BONESS_DESCRIPTOR_LENGTH; k += LANES) store(to + k, load(from + k) * gain);
  }
}
