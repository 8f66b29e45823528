# Modules that use each other, in two libraries and a program. No file says in which order to compile them.
cmake_minimum_required(VERSION 3.18)
project(areas Fortran)
set(CMAKE_Fortran_MODULE_DIRECTORY ${CMAKE_BINARY_DIR}/modules)
include_directories(${CMAKE_Fortran_MODULE_DIRECTORY})

add_library(constants STATIC shapes/constants.f90)
add_library(shapes SHARED shapes/rings.f90 shapes/circles.f90)
set_target_properties(constants PROPERTIES POSITION_INDEPENDENT_CODE ON)
set_target_properties(shapes PROPERTIES VERSION 1.2.0 SOVERSION 1)
target_link_libraries(shapes constants)
add_executable(areas app/main.f90)
target_link_libraries(areas shapes)

enable_testing()
add_test(NAME areas COMMAND areas)
set_tests_properties(areas PROPERTIES PASS_REGULAR_EXPRESSION "ring 9.42")
install(TARGETS areas shapes)
