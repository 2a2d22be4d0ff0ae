/* Reads the format `boness-st-weights`: eight bytes for the length of a JSON header, that header,
   and the tensors' values. Nothing in the file is trusted. */
#include <stdio.h>

#include "internal.h"

enum { MAX_TENSORS = 128, MAX_FILE_BYTES = 1 << 30 };

typedef struct {
  boness_detector *detector;
  char *next; /* in the header, which ends with a zero */
  const char *data;
  size_t data_bytes;
  const char *format, *version, *network, *config;
} Reader;

static void expect(const Reader *reader, bool holds) {
  if (!holds)
    boness_fail(reader->detector, BONESS_BAD_WEIGHTS,
                "the weights file is truncated, damaged, or no safetensors file of float32");
}

static bool skip(Reader *reader, char symbol) {
  reader->next += strspn(reader->next, " \t\r\n");
  if (*reader->next != symbol) return false;
  reader->next++;
  return true;
}

/* Ends the string in place. Its escapes stay as they are. */
static char *read_string(Reader *reader) {
  expect(reader, skip(reader, '"'));
  char *start = reader->next;
  for (; *reader->next != '"'; reader->next++) {
    reader->next += *reader->next == '\\';
    expect(reader, *reader->next);
  }
  *reader->next++ = 0;
  return start;
}

/* The key of an object's next member, or NULL at its end. */
static char *read_key(Reader *reader) {
  if (skip(reader, '}')) return NULL;
  skip(reader, ',');
  char *key = read_string(reader);
  expect(reader, skip(reader, ':'));
  return key;
}

static void read_integers(Reader *reader, int *values, int most) {
  expect(reader, skip(reader, '['));
  for (int i = 0; !skip(reader, ']'); i++) {
    char *end;
    long value = strtol(reader->next, &end, 10);
    expect(reader, i < most && end > reader->next && value >= 0 && value <= MAX_FILE_BYTES);
    values[i] = (int)value;
    reader->next = end;
    skip(reader, ',');
  }
}

static boness_tensor read_tensor(Reader *reader, const char *name) {
  boness_tensor tensor = {name, NULL, {1, 1, 1, 1}};
  const char *type = "";
  int range[2] = {0, 0};
  for (const char *key; (key = read_key(reader));) {
    if (!strcmp(key, "dtype"))
      type = read_string(reader);
    else if (!strcmp(key, "shape"))
      read_integers(reader, tensor.shape, 4);
    else
      read_integers(reader, range, strcmp(key, "data_offsets") ? 0 : 2);
  }
  double bytes = sizeof(float);
  for (int axis = 0; axis < 4; axis++) bytes *= tensor.shape[axis];
  expect(reader, !strcmp(type, "F32") && range[1] - range[0] == bytes);
  expect(reader, (size_t)range[1] <= reader->data_bytes && range[0] % sizeof(float) == 0);
  tensor.values = (const float *)(reader->data + range[0]);
  return tensor;
}

static void read_metadata(Reader *reader) {
  for (const char *key; (key = read_key(reader));) {
    const char *value = read_string(reader);
    if (!strcmp(key, "format")) reader->format = value;
    if (!strcmp(key, "format_version")) reader->version = value;
    if (!strcmp(key, "network")) reader->network = value;
    if (!strcmp(key, "config")) reader->config = value;
  }
}

/* The config's one setting that no shape tells. `strtod` would follow the program's locale. */
static float read_crowding(const Reader *reader) {
  const char *at = strstr(reader->config, "crowding");
  if (!at) return 0;
  at += strlen("crowding");
  at += strspn(at, "\\\": ");
  double digits = 0, exponent = 0;
  for (bool fraction = false; (*at >= '0' && *at <= '9') || *at == '.'; at++) {
    fraction |= *at == '.';
    if (*at == '.') continue;
    digits = 10 * digits + (*at - '0');
    exponent -= fraction;
  }
  expect(reader, at[-1] >= '0' && at[-1] <= '9');
  return (float)(digits * pow(10, exponent + (*at == 'e' ? strtol(at + 1, NULL, 10) : 0)));
}

/* Reads up to `size` bytes, and returns the file's whole length. It is closed before any error. */
static size_t read_file(boness_detector *detector, const char *path, char *bytes, size_t size) {
  FILE *file = fopen(path, "rb");
  bool read = file && (!size || fread(bytes, size, 1, file)) && !fseek(file, 0, SEEK_END);
  long length = read ? ftell(file) : -1;
  if (file) fclose(file);
  if (length < 0 || length > MAX_FILE_BYTES)
    boness_fail(detector, BONESS_BAD_WEIGHTS, "there is no readable weights file at that path");
  return (size_t)length;
}

void boness_read_weights(boness_detector *detector, const char *path) {
  Reader reader = {detector, .format = "", .version = "", .network = "", .config = ""};
  size_t size = read_file(detector, path, NULL, 0);
  char *bytes = ARRAY(detector, FILE_BYTES, char, size);
  read_file(detector, path, bytes, size);
  uint64_t header;
  expect(&reader, size >= sizeof header);
  memcpy(&header, bytes, sizeof header);
  expect(&reader, header <= size - sizeof header && header % sizeof(float) == 0);
  reader.data = bytes + sizeof header + header;
  reader.data_bytes = size - sizeof header - header;
  reader.next = memmove(bytes, bytes + sizeof header, header); /* makes room for the zero */
  reader.next[header] = 0;

  boness_tensor *tensors = ARRAY(detector, FILE_TENSORS, boness_tensor, MAX_TENSORS);
  int count = 0;
  expect(&reader, skip(&reader, '{'));
  for (const char *key; (key = read_key(&reader));) {
    expect(&reader, skip(&reader, '{') && count < MAX_TENSORS);
    if (!strcmp(key, "__metadata__"))
      read_metadata(&reader);
    else
      tensors[count++] = read_tensor(&reader, key);
  }
  if (strcmp(reader.format, "boness-st-weights") || strcmp(reader.version, "1"))
    boness_fail(detector, BONESS_BAD_WEIGHTS, "the file is not in version 1 of boness-st-weights");
  boness_pack_weights(detector, reader.network, tensors, count, read_crowding(&reader));
}
