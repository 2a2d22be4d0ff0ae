/* Drives the C interface for the sanitizers: random images and options, bad arguments, damaged
   weights, and a failure of each allocation in turn. The library is built with
   -Dcalloc=failing_calloc.

   usage: stress SCRATCH_FILE WEIGHTS... */
#undef calloc
#undef NDEBUG
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "boness_st.h"

void *calloc(size_t, size_t);

static int allocations_left = -1;
static uint32_t state = 1;
static char **weights;

void *failing_calloc(size_t count, size_t size) {
  return allocations_left-- == 0 ? NULL : calloc(count, size);
}

static int below(int limit) { return (int)(((state = state * 1664525 + 1013904223) >> 8) % limit); }

/* Of exactly this size, so that the sanitizer sees a read beyond it. As floats, some are NaN. */
static uint8_t *noise(size_t size) {
  uint8_t *bytes = malloc(size);
  for (size_t i = 0; i < size; i++) bytes[i] = (uint8_t)below(256);
  return bytes;
}

static boness_status load_all(boness_detector *detector) {
  boness_status status = BONESS_OK;
  for (char **path = weights; *path && !status; path++) status = boness_load(detector, *path);
  return status;
}

static void random_call(boness_detector *detector) {
  int sizes[] = {1, 2, 4}, type = below(3), channels = 1 + below(4);
  int width = 1 + below(below(4) ? 40 : 400), height = 1 + below(below(4) ? 40 : 300);
  uint8_t *pixels = noise((size_t)width * height * channels * sizes[type]);
  boness_image image = boness_bytes(pixels, width, height, channels);
  image.type = type, image.bgr = below(2);
  image.white = image.opaque = type == BONESS_UINT16 ? 65535 : 255;
  image.channel_stride *= sizes[type], image.pixel_stride *= sizes[type];
  image.row_stride *= sizes[type];
  if (below(2)) image.pixels = pixels + (height - 1) * image.row_stride, image.row_stride *= -1;

  boness_options options = boness_defaults();
  options.top_k = below(2) ? -1 : below(50);
  options.nms_radius = below(8) ? 1 + below(4) : 64;
  options.keep_corners = below(2);
  options.crowding = (float)(below(6) - 1);
  options.border = below(8) ? (float)below(5) : INFINITY;
  options.min_distance = below(2) ? 0 : pow(10, below(9) - 4) * (below(8) ? 1 : 1e300);
  options.tile_size = below(2) ? 64 : INT32_MAX;
  options.instructions = below(3);
  options.levels = below(2) ? 1 + below(3) : INT32_MAX;
  options.oriented = below(2), options.described = below(2);
  if (below(2)) {
    options.original_width = width += below(200);
    options.original_height = height += below(200);
  }
  uint8_t *mask = below(2) ? noise((size_t)width * height) : NULL;
  if (mask) memset(mask, 0, below(width * height));
  options.mask = mask;

  boness_features found;
  assert(boness_detect(detector, &image, &options, &found) == BONESS_OK);
  int count = found.count;
  size_t bytes = count * sizeof(boness_keypoint);
  boness_keypoint *first = memcpy(malloc(bytes + 1), found.keypoints, bytes);
  for (int i = 0; i < count; i++) {
    assert(first[i].x >= 0 && first[i].x <= width - 1 && first[i].y >= 0 &&
           first[i].y <= height - 1);
    assert(!mask || mask[lrintf(first[i].y) * width + lrintf(first[i].x)]);
    assert(i == 0 || first[i].score <= first[i - 1].score);
  }
  options.threads = 3, options.tile_size = 100;
  assert(boness_detect(detector, &image, &options, &found) == BONESS_OK);
  assert(found.count == count && !memcmp(first, found.keypoints, bytes));

  for (int i = 0; i < count; i++) { /* anywhere, of any size, with or without an angle */
    first[i].x = (float)(below(2 * width) - width / 2) * (below(20) ? 1 : 1e30f);
    first[i].scale = powf(2, (float)(below(20) - 5));
    first[i].angle = below(2) ? NAN : (float)below(1000);
  }
  options.described = true;
  assert(boness_describe(detector, &image, &options, first, count, &found) == BONESS_OK);
  assert(boness_describe(detector, &image, &options, found.keypoints, count, &found) == BONESS_OK);
  for (int i = 0; i < count; i++) {
    const float *row = found.descriptors + i * BONESS_DESCRIPTOR_LENGTH;
    float squares = 0;
    for (int k = 0; k < BONESS_DESCRIPTOR_LENGTH; k++) squares += row[k] * row[k];
    assert(fabsf(squares - 1) < 1e-4f && isfinite(found.keypoints[i].angle));
  }
  free(first), free(mask), free(pixels);
}

#define REFUSED(change)                                                                            \
  do {                                                                                             \
    boness_image image = *good;                                                                    \
    boness_options options = boness_defaults();                                                    \
    change;                                                                                        \
    assert(boness_detect(detector, &image, &options, &found) == BONESS_BAD_ARGUMENT);              \
    assert(*boness_error(detector) && found.count == 0);                                           \
  } while (0)

static void bad_arguments(const boness_image *good) {
  boness_detector *detector = boness_create();
  boness_options defaults = boness_defaults();
  boness_features found;
  REFUSED((void)"no weights");
  assert(boness_load(detector, NULL) == BONESS_BAD_ARGUMENT);
  assert(boness_load(detector, "no such file") == BONESS_BAD_WEIGHTS);
  assert(boness_load(detector, ".") == BONESS_BAD_WEIGHTS);
  assert(boness_set_weights(detector, "redetection", NULL, 1, 0) == BONESS_BAD_ARGUMENT);
  assert(boness_load(detector, weights[0]) == BONESS_OK);
  REFUSED(options.oriented = true);
  assert(load_all(detector) == BONESS_OK);
  boness_keypoint nowhere = {.x = NAN, .scale = 1};
  assert(boness_describe(detector, good, &defaults, &nowhere, 1, &found) == BONESS_BAD_ARGUMENT);
  assert(boness_describe(detector, good, &defaults, NULL, 1, &found) == BONESS_BAD_ARGUMENT);
  REFUSED(options.levels = 0);
  assert(boness_detect(detector, NULL, &defaults, &found) == BONESS_BAD_ARGUMENT);
  assert(boness_detect(detector, good, NULL, &found) == BONESS_BAD_ARGUMENT);
  assert(boness_detect(detector, good, &defaults, NULL) == BONESS_BAD_ARGUMENT);
  REFUSED(image.pixels = NULL);
  REFUSED(image.width = 0);
  REFUSED(image.height = INT32_MAX);
  REFUSED(image.channels = 5);
  REFUSED(image.type = 7);
  REFUSED(image.white = NAN);
  REFUSED(options.nms_radius = 0);
  REFUSED(options.crowding = NAN);
  REFUSED(options.border = -1);
  REFUSED(options.min_distance = NAN);
  REFUSED(options.tile_size = 0);
  REFUSED(options.threads = 0);
  REFUSED(options.original_width = 1);
  boness_destroy(detector);
}

/* A damaged file is refused; or, if the damage is to values, it still detects without a crash. */
static void damaged_weights(const char *path, const char *scratch, const boness_image *image) {
  static char bytes[1 << 20];
  FILE *file = fopen(path, "rb");
  int size = (int)fread(bytes, 1, sizeof bytes, file), refused = 0;
  fclose(file);
  boness_detector *detector = boness_create();
  for (int i = 0; i < 400; i++) {
    int at = below(i % 4 ? 2500 : size), cut = i % 10 == 0;
    char before = bytes[at];
    bytes[at] = i % 4 ? "09-\"\\[]{},:e\0\xff"[below(14)] : 0x7e;
    file = fopen(scratch, "wb");
    fwrite(bytes, 1, cut ? at : size, file);
    fclose(file);
    bytes[at] = before;
    if (boness_load(detector, scratch) == BONESS_BAD_WEIGHTS) {
      refused++;
    } else {
      boness_options options = boness_defaults();
      boness_features found;
      assert(!cut && boness_detect(detector, image, &options, &found) == BONESS_OK);
    }
  }
  assert(refused > 100);
  boness_destroy(detector);
}

/* After each failure, the same detector still works. */
static void failed_allocations(const boness_image *image) {
  boness_options options = boness_defaults();
  options.mask = image->pixels, options.min_distance = 3, options.tile_size = 64;
  options.threads = 2, options.levels = 2, options.oriented = options.described = true;
  for (int allowed = 0, done = 0; !done; allowed++) {
    boness_features found;
    allocations_left = allowed;
    boness_detector *detector = boness_create();
    boness_status status = load_all(detector);
    status = status ? status : boness_detect(detector, image, &options, &found);
    done = allocations_left >= 0;
    allocations_left = -1;
    assert(done ? status == BONESS_OK && allowed > 20 : status == BONESS_NO_MEMORY);
    assert(done || *boness_error(detector));
    if (detector) {
      assert(!load_all(detector) && !boness_detect(detector, image, &options, &found));
      assert(found.count > 100);
    }
    boness_destroy(detector);
  }
}

int main(int count, char **arguments) {
  assert(count > 2);
  weights = arguments + 2;
  boness_detector *detector = boness_create();
  assert(load_all(detector) == BONESS_OK);
  for (int i = 0; i < 200; i++) random_call(detector);
  boness_destroy(detector);

  uint8_t *pixels = noise(300 * 60);
  boness_image image = boness_bytes(pixels, 300, 60, 1), small = boness_bytes(pixels, 30, 20, 1);
  bad_arguments(&image);
  damaged_weights(weights[0], arguments[1], &small);
  failed_allocations(&image);
  free(pixels);
  puts("passed");
}
