/* What the library's files share. */
#ifndef BONESS_INTERNAL_H
#define BONESS_INTERNAL_H

#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "boness_st.h"
#include "team.h"

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(x, low, high) MIN(MAX(x, low), high) /* NaN gives `low` */
#define DIVIDE_UP(n, step) (((n) + (step)-1) / (step))
#define ROUND_UP(n, step) (DIVIDE_UP(n, step) * (step))

enum {
  PANEL = 16,      /* floats in a cache line, and in the widest vector */
  MAX_HIDDEN = 16, /* layers of the head */
  RESPONSE_PATCH = 5,
  SCALARS = 5, /* inputs of the head, beside its patches and maps */
};

/* Memory that only grows, and belongs to the detector. */
typedef struct {
  void *allocation;
  size_t bytes;
} Buffer;

/* A convolution or a linear layer. */
typedef struct {
  int inputs, side, outputs; /* `side` is the kernel's: 1 for a linear layer */
  const float *weights;      /* [outputs / PANEL][side][side][inputs][PANEL] */
  const float *biases;       /* both are padded with zeros to whole panels */
  Buffer memory;
} Layer;

/* The layers of `RedetectionNetwork`. */
enum { STEM, TO_MIDDLE, TO_COARSE, COARSE, LIFT, MERGE, HEAD, LAYERS = HEAD + MAX_HIDDEN + 1 };

/* The layers of `InvariantNetwork`, and its sizes. */
enum { OCTAVES = 6, BINS = 16, COMPASS_WIDTH = 16, JOINED = 4 * 64 + 2 * 32, HIDDEN_WIDTH = 192 };
enum { COMPASS_FIRST, COMPASS_SECOND, COMPASS_LAST, GRIDS, HIDDEN = GRIDS + OCTAVES, OUTPUT };

typedef struct {
  Layer layers[LAYERS];
  int count; /* 0 until weights are loaded */
  int patch;
  float crowding;
} Network;

/* A buffer for each array that a call needs. */
enum {
  FILE_BYTES,
  FILE_TENSORS,
  LEVELS,
  GRAY,
  RESPONSE,
  COLUMNS,
  CANDIDATES,
  MARKS,
  DISTANCES,
  OFFSETS,
  SCRATCH,
  GRID_CELLS,
  GRID_LINKS,
  BEST_ERRORS,
  FOUND_POINTS,
  SORTED_POINTS,
  SORT_KEYS,
  MAPS,                    /* one for each layer of the U-Net, or for each octave */
  KEYPOINTS = MAPS + HEAD, /* from here on, they hold the result */
  DESCRIPTORS,
  BUFFERS
};

struct boness_detector {
  Network network, invariant;
  Buffer buffers[BUFFERS];
  Team team;
  jmp_buf on_error;
  boness_status status;
  const char *message;
};

/* Ends the public call with an error, by a long jump. Nothing leaks, as the detector owns all
   memory. Only the calling thread may fail, so tasks never allocate. */
_Noreturn void boness_fail(boness_detector *detector, boness_status status, const char *message);

/* At least `bytes`, aligned to a cache line, and with a few more that vectors may run into.
   The first `kept` bytes keep their values. */
void *boness_reserve(boness_detector *detector, Buffer *buffer, uint64_t bytes, size_t kept);

#define ARRAY(detector, which, type, count)                                                        \
  ((type *)boness_reserve(detector, &(detector)->buffers[which], sizeof(type) * (uint64_t)(count), \
                          0))

void boness_pack_weights(boness_detector *detector, const char *network,
                         const boness_tensor *tensors, int count, float crowding);
void boness_read_weights(boness_detector *detector, const char *path);

/* `pipeline.c`, which is compiled once for each instruction set. Its arguments are valid. */
typedef struct {
  boness_features (*detect)(boness_detector *, const boness_image *, const boness_options *);
  boness_features (*describe)(boness_detector *, const boness_image *, const boness_options *,
                              const boness_keypoint *, int count);
} Pipeline;

extern const Pipeline boness_baseline, boness_avx2, boness_avx512;

#endif
