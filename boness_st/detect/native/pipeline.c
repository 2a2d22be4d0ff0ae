/* From pixels to keypoints: propose, predict, suppress, select; and then to descriptors.

   This file and its `steps/` are compiled once for each instruction set, which PIPELINE names. */
#include "steps/descriptor.h"
#include "steps/pyramid.h"
#include "steps/region.h"
#include "steps/selection.h"

static const float MIN_SCORE = 1e-37f, LEVEL_PENALTY = 1.05f;

static float score_of(float error) { return MAX(expf(-error), MIN_SCORE); }

/* Appends the keypoints that a tile owns. */
static Points add_tile(const Call *call, const Tile *tile, Points points) {
  boness_detector *detector = call->detector;
  Map response, gray = tile_in_gray(call, tile, MAX(EDGE, detector->network.patch / 2));
  Candidates candidates = relevant(call, tile, propose(call, tile, &gray, &response));
  if (!candidates.count) return points;
  predict(call, &gray, &response, candidates);
  suppress_landed(call, tile, candidates);
  suppress_crowded(call, tile, candidates);

  uint64_t most = (uint64_t)points.count + candidates.count;
  if (most > INT32_MAX) boness_fail(detector, BONESS_NO_MEMORY, "there are too many keypoints");
  points.items = boness_reserve(detector, &detector->buffers[FOUND_POINTS], most * sizeof(Point),
                                points.count * sizeof(Point));
  const Level *level = tile->level;
  float min_score = call->options->min_score, penalty = powf(LEVEL_PENALTY, level->index);
  for (const Candidate *each = candidates.items; candidates.count--; each++) {
    if (!each->wanted || each->error == INFINITY) continue;
    Point point = {each->error * penalty, level->index, .row = tile->y.origin + each->y,
                   .column = tile->x.origin + each->x};
    point.x = enlarged(point.column + each->dx, level->scale_x);
    point.y = enlarged(point.row + each->dy, level->scale_y);
    point.error = each->error, point.response = each->response;
    memcpy(point.covariance, each->covariance, sizeof point.covariance);
    if (is_allowed(call, point.x, point.y) && (!min_score || score_of(point.cost) > min_score))
      points.items[points.count++] = point;
  }
  return points;
}

static Points add_level(const Call *call, const Level *level, Points points, int budget) {
  int width = level->image.width, height = level->image.height;
  int seen =
      MAX(UNET_HALO, MAX(call->detector->network.patch / 2, call->options->nms_radius + EDGE));
  int halo = ROUND_UP(seen + CELL * cells_of_influence(call), STRIDE);
  int across = tile_step(call, width, halo), down = tile_step(call, height, halo);
  for (int top = 0; top < height; top += down)
    for (int left = 0; left < width; left += across) {
      if (budget >= 0 && points.count / 8 > budget) points = best(call, points, budget);
      Box box = {left, top, MIN(left + across, width), MIN(top + down, height)};
      box = within_mask(call, level, box);
      if (box.left >= box.right || box.top >= box.bottom) continue;
      Tile tile = {level, span(box.left, box.right, width, halo),
                   span(box.top, box.bottom, height, halo)};
      points = add_tile(call, &tile, points);
    }
  return points;
}

static Call new_call(boness_detector *detector, const boness_image *image,
                     const boness_options *options) {
  return (Call){detector, options, MAX(options->original_width, image->width),
                MAX(options->original_height, image->height)};
}

/* The level whose pixels are nearest to a keypoint's scale, of any number of levels. */
static int level_for(const boness_keypoint *keypoint, float first_pixel) {
  float level = logf(keypoint->scale / first_pixel) / logf(LEVEL_FACTOR) + 0.5f;
  return (int)CLAMP(level, 0, MAX_LEVELS - 1);
}

/* Describes a level's keypoints a tile at a time. `keys` has each one's row and index. */
static void describe_level(const Call *call, const Level *level, DescriptorJob *job, uint64_t *keys,
                           int count) {
  int width = level->image.width, height = level->image.height;
  int across = tile_step(call, width, DESCRIPTOR_HALO);
  int down = tile_step(call, height, DESCRIPTOR_HALO);
  uint64_t *indices = ARRAY(call->detector, COLUMNS, uint64_t, count);
  keys = sort_keys(keys, keys + count, count); /* neighbours then find their maps in the cache */
  for (int top = 0; top < height; top += down)
    for (int left = 0; left < width; left += across) {
      Tile tile = {level, span(left, MIN(left + across, width), width, DESCRIPTOR_HALO),
                   span(top, MIN(top + down, height), height, DESCRIPTOR_HALO)};
      job->tile = &tile, job->unit = pixel_size(level), job->indices = indices, job->count = 0;
      for (int i = 0; i < count; i++) {
        int x = nearest_pixel(reduced(job->keypoints[(uint32_t)keys[i]].x, level->scale_x), width);
        if (owns(&tile.x, x - tile.x.origin) && owns(&tile.y, (int)(keys[i] >> 32) - tile.y.origin))
          indices[job->count++] = keys[i];
      }
      if (!job->count) continue;
      build_octaves(call, &tile, job->maps);
      job->scratch = scratch(call, PLACES * ROW);
      in_parallel(call, descriptor_task, job, job->count, PLACES);
    }
}

/* Finds the angles that are NaN, and the descriptors, as far as the options ask for them. */
static boness_features with_descriptors(const Call *call, const Pyramid *pyramid,
                                        boness_keypoint *keypoints, int count) {
  boness_detector *detector = call->detector;
  const boness_options *options = call->options;
  for (int i = 0; i < count && !options->oriented; i++)
    if (isnan(keypoints[i].angle)) keypoints[i].angle = 0;
  if (!options->oriented && !options->described) return (boness_features){count, keypoints, NULL};

  DescriptorJob job = {detector->invariant.layers, .keypoints = keypoints};
  make_patterns(&job);
  if (options->described)
    job.descriptors =
        ARRAY(detector, DESCRIPTORS, float, (uint64_t)count *BONESS_DESCRIPTOR_LENGTH);
  uint8_t *levels = ARRAY(detector, MARKS, uint8_t, count);
  for (int i = 0; i < count; i++)
    levels[i] = MIN(level_for(&keypoints[i], pixel_size(pyramid->levels)), pyramid->count - 1);
  uint64_t *keys = ARRAY(detector, SORT_KEYS, uint64_t, (uint64_t)2 * count);
  for (const Level *level = pyramid->levels; level < pyramid->levels + pyramid->count; level++) {
    int found = 0;
    for (int i = 0; i < count; i++) {
      if (levels[i] != level->index) continue;
      uint64_t y = nearest_pixel(reduced(keypoints[i].y, level->scale_y), level->image.height);
      keys[found++] = y << 32 | (uint32_t)i;
    }
    describe_level(call, level, &job, keys, found);
  }
  return (boness_features){count, keypoints, job.descriptors};
}

static boness_features detect(boness_detector *detector, const boness_image *image,
                              const boness_options *options) {
  Call call = new_call(detector, image, options);
  Pyramid pyramid;
  build_pyramid(&call, image, options->levels, &pyramid);
  int budget = options->min_distance ? -1 : options->top_k;
  Points points = {0};
  for (int i = 0; i < pyramid.count; i++)
    points = add_level(&call, &pyramid.levels[i], points, budget);
  points = best(&call, points, budget);
  if (options->min_distance) points = spaced(&call, points, options->min_distance, options->top_k);

  boness_keypoint *keypoints = ARRAY(detector, KEYPOINTS, boness_keypoint, points.count);
  for (int i = 0; i < points.count; i++) {
    const Point *point = &points.items[i];
    const Level *level = &pyramid.levels[point->level];
    keypoints[i] = (boness_keypoint){
        .x = point->x,
        .y = point->y,
        .score = score_of(point->cost * pixel_size(pyramid.levels)),
        .error = point->error * pixel_size(level),
        .response = point->response,
        .scale = options->levels > 1 ? pixel_size(level) : 1,
        .angle = NAN,
    };
    to_covariance(point->covariance, level, keypoints[i].covariance);
  }
  return with_descriptors(&call, &pyramid, keypoints, points.count);
}

static boness_features describe(boness_detector *detector, const boness_image *image,
                                const boness_options *options, const boness_keypoint *given,
                                int count) {
  Call call = new_call(detector, image, options);
  Pyramid pyramid;
  build_pyramid(&call, image, 1, &pyramid);
  int levels = 1;
  for (int i = 0; i < count; i++)
    levels = MAX(levels, 1 + level_for(&given[i], pixel_size(pyramid.levels)));
  build_pyramid(&call, image, levels, &pyramid);
  /* If they are the last result, the buffer is large enough, and so stays where it is. */
  boness_keypoint *keypoints = ARRAY(detector, KEYPOINTS, boness_keypoint, count);
  if (count) memmove(keypoints, given, count * sizeof *given);
  return with_descriptors(&call, &pyramid, keypoints, count);
}

const Pipeline PIPELINE = {detect, describe};
