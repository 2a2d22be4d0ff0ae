/* BoNeSS-ST keypoints on a CPU, for C and C++. It needs only the C library and threads.

     boness_detector *detector = boness_create();
     boness_image image = boness_bytes(pixels, width, height, 1);
     boness_options options = boness_defaults();
     boness_features found;
     if (boness_load(detector, "default.safetensors") ||
         boness_detect(detector, &image, &options, &found))
       puts(boness_error(detector));
     boness_destroy(detector);

   A detector serves one thread at a time. There is no global state, and no thread outlives a
   call, so detectors are independent of each other, and survive a fork. */
#ifndef BONESS_ST_H
#define BONESS_ST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined _WIN32 && defined BONESS_SHARED
#define BONESS_API __declspec(dllexport)
#elif defined __GNUC__
#define BONESS_API __attribute__((visibility("default")))
#else
#define BONESS_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* Holds the weights, the buffers and the last result. */
typedef struct boness_detector boness_detector;

enum { BONESS_DESCRIPTOR_LENGTH = 64 };

typedef enum { BONESS_OK, BONESS_BAD_ARGUMENT, BONESS_BAD_WEIGHTS, BONESS_NO_MEMORY } boness_status;
typedef enum { BONESS_UINT8, BONESS_UINT16, BONESS_FLOAT32 } boness_type;

/* The widest vector instructions that a call may use, if the processor has them. */
typedef enum { BONESS_BASELINE, BONESS_AVX2, BONESS_AVX512 } boness_instructions;

typedef struct {
  const void *pixels; /* the first channel of the top-left pixel */
  boness_type type;
  int width, height;
  int channels; /* grey; grey and alpha; RGB; or RGBA. Transparent parts lie on white */
  ptrdiff_t row_stride, pixel_stride, channel_stride; /* in bytes, of either sign */
  double black, white, opaque;                        /* values beyond these are clipped */
  bool bgr;
} boness_image;

/* Lengths are in pixels of the image. Fields mean what they do in Python's `Options`. */
typedef struct {
  int top_k;           /* a ceiling; negative for all */
  const uint8_t *mask; /* NULL, or a byte for each pixel, row after row. Zero excludes */
  int nms_radius;
  bool keep_corners;
  float min_response;
  float crowding; /* negative for the weights' own */
  float border;
  double min_distance;
  float min_score; /* only keypoints with a higher score */
  int levels;      /* each is 1.5 times smaller than the last */
  bool oriented;   /* find each keypoint's angle. This needs `invariant.safetensors` too */
  bool described;  /* and so does this. It is best with four levels, and oriented */
  /* If the image is a shrunk copy: the size of the original, which the result, the mask and all
     lengths then refer to. Else zero. */
  int original_width, original_height;
  int tile_size; /* bounds the memory; the result does not depend on it */
  int threads;   /* nor on this */
  boness_instructions instructions;
} boness_options;

typedef struct {
  float x, y;  /* the centre of the top-left pixel is (0, 0) */
  float score; /* in (0, 1], descending */
  float error; /* the expected measurement error, in pixels */
  float response;
  float covariance[2][2];
  float scale; /* pixels of the image to one of the keypoint's level; 1 without levels */
  float angle; /* radians in [0, 2 pi), from the x axis towards y; 0 unless oriented */
} boness_keypoint;

/* The arrays belong to the detector, and last until its next call. */
typedef struct {
  int count;
  const boness_keypoint *keypoints;
  const float *descriptors; /* if described: a row of unit length for each keypoint */
} boness_features;

/* Contiguous float32 values under their name in torch's `state_dict`. */
typedef struct {
  const char *name;
  const float *values;
  int shape[4]; /* unused axes are 1 */
} boness_tensor;

/* NULL if there is no memory, which the other functions then report. */
BONESS_API boness_detector *boness_create(void);
BONESS_API void boness_destroy(boness_detector *detector);

/* Reads `default.safetensors` or `invariant.safetensors`, or the `model.safetensors` of a run that
   retrained one of them. A detector holds one of each kind. */
BONESS_API boness_status boness_load(boness_detector *detector, const char *path);
/* Copies the weights from memory instead. `network` is the name that their file would give. */
BONESS_API boness_status boness_set_weights(boness_detector *detector, const char *network,
                                            const boness_tensor *tensors, int count,
                                            float crowding);

/* Finds the most stable keypoints, best first. After an error, `found` is empty. */
BONESS_API boness_status boness_detect(boness_detector *detector, const boness_image *image,
                                       const boness_options *options, boness_features *found);

/* Does what `oriented` and `described` ask for, at keypoints of your own, of which it reads `x`,
   `y`, `scale` and `angle`. Only an angle that is NaN is replaced. They may be the last result. */
BONESS_API boness_status boness_describe(boness_detector *detector, const boness_image *image,
                                         const boness_options *options,
                                         const boness_keypoint *keypoints, int count,
                                         boness_features *found);

/* The cause of the last call's error. */
BONESS_API const char *boness_error(const boness_detector *detector);

/* An image of 8-bit channels, side by side, with no gap between rows. */
BONESS_API boness_image boness_bytes(const uint8_t *pixels, int width, int height, int channels);
/* Python's defaults, on one thread. */
BONESS_API boness_options boness_defaults(void);
BONESS_API boness_instructions boness_best_instructions(void);

#ifdef __cplusplus
}
#endif
#endif
