/* The public functions: they check arguments, look after memory, and choose the instructions. */
#include "internal.h"

#ifdef _WIN32
#include <windows.h>
#endif

enum {
  LINE = PANEL * sizeof(float),
  MAX_SIDE = 1 << 28,
  KEPT_BYTES = 32 << 20,     /* a larger buffer is freed when a call ends */
  PIXELS_A_THREAD = 1 << 14, /* less work would not pay for starting one */
};

/* The body of a public function that can fail. */
#define GUARDED(detector, ...)                                                                     \
  if (!detector) return BONESS_NO_MEMORY;                                                          \
  detector->status = BONESS_OK;                                                                    \
  if (!setjmp(detector->on_error)) {                                                               \
    __VA_ARGS__;                                                                                   \
  }                                                                                                \
  return finish(detector)

static void release(Buffer *buffer) {
  free(buffer->allocation);
  *buffer = (Buffer){0};
}

static boness_status finish(boness_detector *detector) {
  boness_stop_team(&detector->team);
  for (int i = 0; i < KEYPOINTS; i++)
    if (detector->buffers[i].bytes > KEPT_BYTES) release(&detector->buffers[i]);
  return detector->status;
}

void boness_fail(boness_detector *detector, boness_status status, const char *message) {
  detector->status = status;
  detector->message = message;
  longjmp(detector->on_error, 1);
}

static void *aligned(void *allocation) {
  return (char *)allocation + (LINE - (uintptr_t)allocation % LINE) % LINE;
}

void *boness_reserve(boness_detector *detector, Buffer *buffer, uint64_t bytes, size_t kept) {
  if (!buffer->allocation || bytes > buffer->bytes) {
    if (!kept) release(buffer);
    bytes += kept; /* an array that grows in steps at least doubles */
    void *allocation = bytes < SIZE_MAX / 2 ? calloc(1, bytes + 3 * LINE) : NULL;
    if (!allocation) boness_fail(detector, BONESS_NO_MEMORY, "there is not enough memory");
    if (kept) memcpy(aligned(allocation), aligned(buffer->allocation), kept);
    release(buffer);
    *buffer = (Buffer){allocation, bytes};
  }
  return aligned(buffer->allocation);
}

static void require(boness_detector *detector, bool holds, const char *message) {
  if (!holds) boness_fail(detector, BONESS_BAD_ARGUMENT, message);
}

static void check_image(boness_detector *d, const boness_image *image) {
  require(d, image && image->pixels, "the image or its pixels are NULL");
  require(d, MIN(image->width, image->height) >= 1 && MAX(image->width, image->height) <= MAX_SIDE,
          "the image's width and height must be from 1 to 2^28");
  require(d, image->channels >= 1 && image->channels <= 4, "an image has 1 to 4 channels");
  require(d, (unsigned)image->type <= BONESS_FLOAT32, "the image's type is no boness_type");
  require(d, image->black < image->white, "the image's black must be below its white");
  require(d, image->channels % 2 || image->opaque > 0, "opaque must be positive");
}

/* Comparisons are written so that NaN fails them. */
static void check_options(boness_detector *d, const boness_options *o, const boness_image *image) {
  require(d, o, "the options are NULL");
  require(d, o->nms_radius >= 1 && o->nms_radius <= 64, "nms_radius must be from 1 to 64");
  require(d, o->crowding <= 4, "crowding must be at most 4");
  require(d, o->min_response >= 0, "min_response must be at least 0");
  require(d, o->border >= 0, "border must be at least 0");
  require(d, o->min_distance >= 0, "min_distance must be at least 0");
  require(d, o->min_score >= 0, "min_score must be at least 0");
  require(d, o->levels >= 1, "levels must be at least 1");
  require(d, d->invariant.count || !(o->oriented || o->described),
          "angles and descriptors need the weights invariant to be loaded");
  require(d, o->tile_size >= 64, "tile_size must be at least 64");
  require(d, o->threads >= 1, "threads must be at least 1");
  require(d, (unsigned)o->instructions <= BONESS_AVX512, "instructions is no boness_instructions");
  bool shrunk = o->original_width >= image->width && o->original_height >= image->height &&
                MAX(o->original_width, o->original_height) <= MAX_SIDE;
  require(d, shrunk || (!o->original_width && !o->original_height),
          "the original's size must be zero, or from the image's to 2^28");
}

boness_instructions boness_best_instructions(void) {
#if defined __x86_64__ && defined _WIN32
  enum { HAS_AVX2 = 40, HAS_AVX512F = 41 }; /* older headers lack these */
  if (IsProcessorFeaturePresent(HAS_AVX2))
    return IsProcessorFeaturePresent(HAS_AVX512F) ? BONESS_AVX512 : BONESS_AVX2;
#elif defined __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") ? BONESS_AVX512 : BONESS_AVX2;
#endif
  return BONESS_BASELINE;
}

/* Checks the arguments, starts the threads, and gives the code for this processor. */
static const Pipeline *begin(boness_detector *detector, const boness_image *image,
                             const boness_options *options) {
  check_image(detector, image);
  check_options(detector, options, image);
  int64_t useful = DIVIDE_UP((int64_t)image->width * image->height, PIXELS_A_THREAD);
  boness_start_team(&detector->team, (int)MIN(options->threads, useful));
#ifdef __x86_64__
  const Pipeline *pipelines[] = {&boness_baseline, &boness_avx2, &boness_avx512};
  return pipelines[MIN(options->instructions, boness_best_instructions())];
#else
  return &boness_baseline;
#endif
}

boness_status boness_detect(boness_detector *detector, const boness_image *image,
                            const boness_options *options, boness_features *found) {
  if (found) *found = (boness_features){0};
  GUARDED(detector, {
    require(detector, found, "the result is NULL");
    require(detector, detector->network.count, "no detector's weights are loaded");
    *found = begin(detector, image, options)->detect(detector, image, options);
  });
}

boness_status boness_describe(boness_detector *detector, const boness_image *image,
                              const boness_options *options, const boness_keypoint *keypoints,
                              int count, boness_features *found) {
  if (found) *found = (boness_features){0};
  GUARDED(detector, {
    require(detector, found, "the result is NULL");
    require(detector, count == 0 || (count > 0 && keypoints), "the keypoints are missing");
    for (int i = 0; i < count; i++) {
      const boness_keypoint *each = &keypoints[i];
      require(detector,
              isfinite(each->x + each->y + each->scale) && each->scale > 0 && !isinf(each->angle),
              "keypoints must be finite, and their scales positive");
    }
    *found = begin(detector, image, options)->describe(detector, image, options, keypoints, count);
  });
}

boness_status boness_load(boness_detector *detector, const char *path) {
  GUARDED(detector, {
    require(detector, path, "the path is NULL");
    boness_read_weights(detector, path);
  });
}

boness_status boness_set_weights(boness_detector *detector, const char *network,
                                 const boness_tensor *tensors, int count, float crowding) {
  GUARDED(detector, {
    require(detector, network && tensors, "the network's name or the tensors are NULL");
    for (int i = 0; i < count; i++)
      require(detector, tensors[i].name && tensors[i].values, "a tensor has a NULL pointer");
    boness_pack_weights(detector, network, tensors, count, crowding);
  });
}

boness_detector *boness_create(void) { return calloc(1, sizeof(boness_detector)); }

void boness_destroy(boness_detector *detector) {
  if (!detector) return;
  for (int i = 0; i < BUFFERS; i++) release(&detector->buffers[i]);
  for (int i = 0; i < LAYERS; i++) {
    release(&detector->network.layers[i].memory);
    release(&detector->invariant.layers[i].memory);
  }
  free(detector);
}

const char *boness_error(const boness_detector *detector) {
  if (!detector) return "the detector is NULL, as when there was no memory for it";
  return detector->status == BONESS_OK ? "" : detector->message;
}

boness_image boness_bytes(const uint8_t *pixels, int width, int height, int channels) {
  return (boness_image){
      .pixels = pixels,
      .type = BONESS_UINT8,
      .width = width,
      .height = height,
      .channels = channels,
      .row_stride = (ptrdiff_t)width * channels,
      .pixel_stride = channels,
      .channel_stride = 1,
      .white = 255,
      .opaque = 255,
  };
}

boness_options boness_defaults(void) {
  return (boness_options){
      .top_k = 2048,
      .nms_radius = 2,
      .min_response = 3e-5f,
      .crowding = -1,
      .levels = 1,
      .tile_size = 1024,
      .threads = 1,
      .instructions = BONESS_AVX512,
  };
}
