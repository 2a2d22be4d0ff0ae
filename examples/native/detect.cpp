// Prints an image's keypoints, without Python: x, y and the expected error, best first.
//
//   cmake -S examples/native -B build && cmake --build build
//   build/detect image.ppm weights/default.safetensors
//
// With weights/invariant.safetensors as well, it finds features for any rotation and scale, and
// adds each one's scale, angle and descriptor.
//
// To need no other library, it reads binary PGM and PPM. With OpenCV, a cv::Mat becomes
//   boness_image image = boness_bytes(mat.data, mat.cols, mat.rows, mat.channels());
//   image.row_stride = mat.step, image.bgr = true;
#include <boness_st.h>

#include <algorithm>
#include <cstdio>
#include <fstream>
#include <iterator>
#include <memory>
#include <string>
#include <thread>
#include <vector>

static int read_number(std::istream &file) {
  for (std::string comment; (file >> std::ws).peek() == '#';) std::getline(file, comment);
  int number = 0;
  file >> number;
  return number;
}

static bool read_image(const char *path, std::vector<uint8_t> &pixels, boness_image &image) {
  std::ifstream file(path, std::ios::binary);
  std::string kind;
  file >> kind;
  int width = read_number(file), height = read_number(file), white = read_number(file);
  if (!file.ignore() || (kind != "P5" && kind != "P6") || white != 255) return false;
  pixels.assign(std::istreambuf_iterator<char>(file), {});
  image = boness_bytes(pixels.data(), width, height, kind == "P5" ? 1 : 3);
  return pixels.size() >= double(width) * height * image.channels;
}

static int fail(const char *message) {
  std::fprintf(stderr, "detect: %s\n", message);
  return 1;
}

int main(int count, char **arguments) {
  if (count != 3 && count != 4) return fail("give an image, and one or two files of weights");
  std::vector<uint8_t> pixels;
  boness_image image;
  if (!read_image(arguments[1], pixels, image)) return fail("the image is no 8-bit PGM or PPM");

  std::unique_ptr<boness_detector, void (*)(boness_detector *)> owner(boness_create(),
                                                                      boness_destroy);
  boness_detector *detector = owner.get();
  boness_options options = boness_defaults();
  options.threads = std::max(1u, std::thread::hardware_concurrency());
  if (count == 4) options.levels = 4, options.oriented = options.described = true;
  for (int i = 2; i < count; i++)
    if (boness_load(detector, arguments[i])) return fail(boness_error(detector));
  boness_features found;
  if (boness_detect(detector, &image, &options, &found)) return fail(boness_error(detector));

  for (int i = 0; i < found.count; i++) {
    const boness_keypoint &point = found.keypoints[i];
    std::printf("%.4f %.4f %.4f", point.x, point.y, point.error);
    if (found.descriptors) {
      std::printf(" %.4f %.4f", point.scale, point.angle);
      for (int k = 0; k < BONESS_DESCRIPTOR_LENGTH; k++)
        std::printf(" %.5f", found.descriptors[i * BONESS_DESCRIPTOR_LENGTH + k]);
    }
    std::puts("");
  }
}
