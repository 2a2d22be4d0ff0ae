# The static library `boness_st::boness_st`, for add_subdirectory(), or for find_package() after
# `cmake --install`. It needs GCC or Clang. `build.py` does the same for Python.
cmake_minimum_required(VERSION 3.16)
project(boness_st C)
include(GNUInstallDirs)
find_package(Threads REQUIRED)

set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-O3 -ffp-contract=off -fno-math-errno -Wall -Wextra)

add_library(boness_st STATIC api.c safetensors.c team.c weights.c)
add_library(boness_st::boness_st ALIAS boness_st)
target_include_directories(boness_st INTERFACE $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}>)
target_link_libraries(boness_st PUBLIC Threads::Threads $<$<BOOL:${UNIX}>:m>)

function(add_instruction_set name)
  add_library(boness_${name} OBJECT pipeline.c)
  target_compile_definitions(boness_${name} PRIVATE PIPELINE=boness_${name})
  foreach(flag ${ARGN})
    target_compile_options(boness_${name} PRIVATE "SHELL:${ONLY_ON_X86} ${flag}")
  endforeach()
  target_sources(boness_st PRIVATE $<TARGET_OBJECTS:boness_${name}>)
endfunction()

include(CheckSymbolExists)
if(APPLE AND "x86_64" IN_LIST CMAKE_OSX_ARCHITECTURES)
  set(BONESS_X86 ON)  # perhaps as one slice of a universal build
  set(ONLY_ON_X86 -Xarch_x86_64)
else()
  check_symbol_exists(__x86_64__ "" BONESS_X86)
endif()
add_instruction_set(baseline)
if(BONESS_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mfma)
endif()

# A wheel has the weights inside the package, and a checkout has them beside it.
file(GLOB WEIGHTS ../../weights/*.safetensors ../../../weights/*.safetensors)
list(FILTER WEIGHTS INCLUDE REGEX "/(default|invariant).safetensors$")
set(WEIGHTS_DIR ${CMAKE_INSTALL_DATADIR}/boness_st)
set(CONFIG_DIR ${CMAKE_INSTALL_LIBDIR}/cmake/boness_st)
include(CMakePackageConfigHelpers)
configure_package_config_file(boness_st-config.cmake.in boness_st-config.cmake
  INSTALL_DESTINATION ${CONFIG_DIR} PATH_VARS WEIGHTS_DIR)

install(TARGETS boness_st EXPORT targets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT targets NAMESPACE boness_st:: DESTINATION ${CONFIG_DIR})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/boness_st-config.cmake DESTINATION ${CONFIG_DIR})
install(FILES boness_st.h TYPE INCLUDE)
install(FILES ${WEIGHTS} DESTINATION ${WEIGHTS_DIR})
