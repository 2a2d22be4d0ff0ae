# The static library `boness_st`, for add_subdirectory(). It needs GCC or Clang.
# `build.py` does the same for Python.
cmake_minimum_required(VERSION 3.16)
project(boness_st C)
find_package(Threads REQUIRED)

set(CMAKE_C_STANDARD 11)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-O3 -ffp-contract=off -fno-math-errno -Wall -Wextra)

add_library(boness_st STATIC api.c safetensors.c team.c weights.c)
target_include_directories(boness_st INTERFACE ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(boness_st PUBLIC Threads::Threads $<$<BOOL:${UNIX}>:m>)

function(add_instruction_set name)
  add_library(boness_${name} OBJECT pipeline.c)
  target_compile_definitions(boness_${name} PRIVATE PIPELINE=boness_${name})
  target_compile_options(boness_${name} PRIVATE ${ARGN})
  target_sources(boness_st PRIVATE $<TARGET_OBJECTS:boness_${name}>)
endfunction()

add_instruction_set(baseline)
include(CheckSymbolExists)
check_symbol_exists(__x86_64__ "" BONESS_X86)
if(BONESS_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mfma)
endif()
