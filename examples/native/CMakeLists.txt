cmake_minimum_required(VERSION 3.16)
project(detect C CXX)

find_package(boness_st QUIET)  # if it is installed
if(NOT boness_st_FOUND)
  add_subdirectory(../../boness_st/detect/native boness_st)
endif()
add_executable(detect detect.cpp)
target_compile_features(detect PRIVATE cxx_std_11)
target_link_libraries(detect PRIVATE boness_st::boness_st)
