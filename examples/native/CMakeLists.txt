cmake_minimum_required(VERSION 3.16)
project(detect C CXX)

add_subdirectory(../../boness_st/detect/native boness_st)
add_executable(detect detect.cpp)
target_compile_features(detect PRIVATE cxx_std_11)
target_link_libraries(detect PRIVATE boness_st)
