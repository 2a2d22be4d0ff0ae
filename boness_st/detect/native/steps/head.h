/* The head of `RedetectionNetwork`: each candidate's error, offset and covariance. */
#pragma once
#include "unet.h"

static const float REACH = 2.5f; /* how far a keypoint may lie from its pixel, on each axis */
static const float MIN_CONTRAST = 0.01f, MIN_RESPONSE = 2e-5f, MAX_RELATIVE_RESPONSE = 2;
static const float PRIOR_LOGIT = -1.5f, MIN_LOGIT = -16, MAX_CORRELATION = 0.98f;

typedef struct {
  const Network *network;
  const Map *gray, *response;
  Context context;
  Candidates candidates;
  bool keep_corners;
  float *scratch;
  int step; /* floats in a row of inputs or outputs of any layer */
} HeadJob;

INLINE float tangent(float x) { return 1 - 2 / (expf(2 * x) + 1); } /* tanhf is slower */

/* The sub-pixel step (Eq. 12), clamped to half a pixel. */
static void newton_step(const float *at, ptrdiff_t row, Candidate *candidate) {
  float dx = (at[1] - at[-1]) * 0.5f, dy = (at[row] - at[-row]) * 0.5f;
  float xx = (at[1] - at[0]) + (at[-1] - at[0]), yy = (at[row] - at[0]) + (at[-row] - at[0]);
  float xy = ((at[row + 1] - at[row - 1]) - (at[-row + 1] - at[-row - 1])) * 0.25f;
  float determinant = xx * yy - xy * xy;
  Vector step = (Vector){xy * dy - yy * dx, xy * dx - xx * dy} / determinant;
  step = clamped(step, -0.5f, 0.5f);
  candidate->dx = determinant > 0 ? step[0] : 0;
  candidate->dy = determinant > 0 ? step[1] : 0;
}

/* A row of inputs is the grey patch, the response patch, the scalars, and the two maps' cells.
   Each copy runs over into the next part, so they are written in that order. */
static void gather(const HeadJob *job, Candidate *candidate, float *to) {
  int x = candidate->x, y = candidate->y, patch = job->network->patch;
  int fine = job->network->layers[STEM].outputs, middle = job->network->layers[MERGE].outputs;
  const float *gray = cell(job->gray, x - patch / 2, y - patch / 2);
  const float *centre = cell(job->response, x, y);
  ptrdiff_t gray_row = job->gray->row, row = job->response->row;
  candidate->response = *centre;
  newton_step(centre, row, candidate);

  for (int i = 0; i < patch; i++, to += patch) copy_floats(to, gray + i * gray_row, patch);
  float gain = 1 / (*centre + MIN_RESPONSE);
  for (int i = 0; i < RESPONSE_PATCH; i++, to += RESPONSE_PATCH)
    for (int j = 0; j < RESPONSE_PATCH; j += LANES) {
      Vector relative =
          load(centre + (i - RESPONSE_PATCH / 2) * row + j - RESPONSE_PATCH / 2) * gain;
      store(to + j, 3 * smaller(relative, broadcast(MAX_RELATIVE_RESPONSE)) - 1);
    }
  copy_floats(to + SCALARS, cell(&job->context.fine, x / 4, y / 4), fine);
  copy_floats(to + SCALARS + fine, cell(&job->context.middle, x / 8, y / 8), middle);
}

/* Normalises the grey patch, and standardises the scalars as `networks/redetection.py` does. */
static void standardise(const Candidate *candidate, float *inputs, int pixels) {
  float *scalars = inputs + pixels + RESPONSE_PATCH * RESPONSE_PATCH;
  scalars[0] = 4 * candidate->dx;
  scalars[1] = 4 * candidate->dy;
  scalars[2] = (logf(candidate->response + MIN_RESPONSE) + 6) / 2;
  scalars[3] = logf(normalise(inputs, pixels, MIN_CONTRAST, &scalars[4])) + 3;
}

static void interpret(const float *raw, Candidate *candidate, bool keep_corners) {
  if (isnan(raw[0] + raw[1] + raw[2] + raw[3] + raw[4] + raw[5])) { /* the weights overflow */
    candidate->error = INFINITY;
    return;
  }
  candidate->error = sqrtf(1 + expf(-MAX(raw[0] + PRIOR_LOGIT, MIN_LOGIT))); /* 1 / sqrt(p) */
  memcpy(candidate->covariance, raw + 1, sizeof candidate->covariance);
  if (keep_corners) return;
  candidate->dx = REACH * tangent((candidate->dx + raw[4]) / REACH);
  candidate->dy = REACH * tangent((candidate->dy + raw[5]) / REACH);
}

static void head_task(const void *argument, int index, int thread) {
  const HeadJob *job = argument;
  const Network *network = job->network;
  Candidate *candidates = job->candidates.items + index * PLACES;
  int count = MIN(PLACES, job->candidates.count - index * PLACES);
  Rows rows = {job->scratch + (size_t)thread * 2 * PLACES * job->step, job->step};
  Rows other = {row_at(rows, PLACES), job->step};

  for (int i = 0; i < count; i++) gather(job, &candidates[i], row_at(rows, i));
  for (int i = 0; i < count; i++)
    standardise(&candidates[i], row_at(rows, i), network->patch * network->patch);
  for (int which = HEAD; which < network->count; which++) {
    Rows inputs = rows;
    rows = other, other = inputs;
    linear(&network->layers[which], inputs, rows, count,
           which == network->count - 1 ? LINEAR : RELU);
  }
  for (int i = 0; i < count; i++) interpret(row_at(rows, i), &candidates[i], job->keep_corners);
}

static void predict(const Call *call, const Map *gray, const Map *response, Candidates candidates) {
  const Network *network = &call->detector->network;
  int step = 0;
  for (int which = HEAD; which < network->count; which++)
    step = MAX(step, ROUND_UP(network->layers[which].inputs, PANEL) + PANEL);
  HeadJob job = {
      .network = network,
      .gray = gray,
      .response = response,
      .context = run_unet(call, gray, candidates),
      .candidates = candidates,
      .keep_corners = call->options->keep_corners,
      .scratch = scratch(call, (size_t)2 * PLACES * step),
      .step = step,
  };
  in_parallel(call, head_task, &job, candidates.count, PLACES);
}

/* From two logarithms of deviations and a correlation, as `to_covariances`. */
static void to_covariance(const float raw[3], const Level *level, float covariance[2][2]) {
  float x = expf(CLAMP(raw[0], -4, 4)) * level->scale_x;
  float y = expf(CLAMP(raw[1], -4, 4)) * level->scale_y;
  covariance[0][0] = x * x;
  covariance[1][1] = y * y;
  covariance[0][1] = covariance[1][0] = MAX_CORRELATION * tangent(raw[2]) * x * y;
}
