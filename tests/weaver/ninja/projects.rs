//! Real projects, through CMake and Meson, with nothing but the link on `PATH`.

use super::*;

/// How a generator is told to configure `../build`, to test and to install.
struct Recipe {
    configure: String,
    test: &'static str,
    installed: &'static str,
}

/// The edges that the build folder's runs have executed since this was last called.
fn take_executed(project: &Project) -> Vec<String> {
    let ledgers = project
        .files("../build/.weaver/runs")
        .into_iter()
        .filter(|file| file.ends_with("events.ndjson"));
    let events: Vec<Value> = ledgers.flat_map(|ledger| project.lines(&ledger)).collect();
    project.sh("rm -rf ../build/.weaver/runs/*");
    let started = events.iter().filter(|event| event["event"] == "task_started");
    started.map(|event| event["task"].as_str().unwrap().to_owned()).collect()
}

/// Builds, tests and installs, and then does so again in a new build folder. `not_cached` are the edges
/// that run even then.
fn build_twice(project: &Project, recipe: &Recipe, not_cached: &[&str]) {
    for is_first in [true, false] {
        project.sh(&format!("rm -rf ../build ../prefix; {}", recipe.configure));
        project.ninja("-C ../build").ok().never_says("warning");
        let executed = take_executed(project);
        assert!(if is_first { executed.len() > 8 } else { executed == not_cached }, "{executed:?}");
        project.ninja("-C ../build").ok();
        assert_eq!(take_executed(project), not_cached);
        project.sh(&format!(
            "cd ../build; {}; ninja install; test -e ../prefix/{}",
            recipe.test, recipe.installed
        ));
        take_executed(project);
    }
}

fn cmake(source: &str, flags: &str, test: &'static str, installed: &'static str) -> Recipe {
    let configure = format!(
        "cmake -G Ninja -S '{source}' -B ../build -DCMAKE_INSTALL_PREFIX=$HOME/prefix {flags}"
    );
    Recipe { configure, test, installed }
}

fn copy_of(folder: &str) -> Project {
    let project = manifest("");
    project.sh(&format!("rm build.ninja; cp -R '{REPOSITORY}/testdata/ninja/{folder}/.' ."));
    project
}

#[test]
#[ignore = "needs CMake and zlib"]
fn libpng() {
    let source = libpng_src::source_path().display().to_string();
    let test = "ctest --no-tests=error -R 'pngtest|pngunknown|pngimage-quick|pngvalid-standard'";
    build_twice(&manifest(""), &cmake(&source, "", test, "lib/libpng.so"), &[]);
}

#[test]
#[ignore = "needs CMake, g++ and googletest's sources"]
fn googletest_with_its_samples() {
    let test = "for sample in googletest/sample*_unittest; do $sample; done";
    let recipe = cmake(
        "/usr/src/googletest",
        "-DBUILD_GMOCK=OFF -Dgtest_build_samples=ON",
        test,
        "lib/libgtest.a",
    );
    build_twice(&manifest(""), &recipe, &[]);
}

#[test]
#[ignore = "needs CMake and gfortran"]
fn fortran_modules() {
    let project = copy_of("fortran");
    build_twice(&project, &cmake(".", "", "ninja test", "bin/areas"), &[]);
    let areas = || project.sh("ninja -C ../build > /dev/null; ../build/areas");
    project.edit("shapes/constants.f90", "3.14159", "3.0");
    assert_eq!(areas(), "ring 9.00\n");
    // A module that moves to another file changes the order of the compiles.
    project.sh("cd shapes; mv rings.f90 x; mv circles.f90 rings.f90; mv x circles.f90");
    project.edit("shapes/constants.f90", "3.0", "4.0");
    assert_eq!(areas(), "ring 12.00\n");
    take_executed(&project);
    project.sh(&format!("cp '{REPOSITORY}'/testdata/ninja/fortran/shapes/* shapes"));
    assert_eq!((areas(), take_executed(&project)), ("ring 9.42\n".into(), Vec::new()));
}

#[test]
#[ignore = "needs Meson"]
fn meson() {
    let project = copy_of("meson");
    let configure = "meson setup ../build --prefix $HOME/prefix".into();
    build_twice(
        &project,
        &Recipe { configure, test: "ninja test; meson test", installed: "bin/greeter" },
        &["revision.h"],
    );
    assert!(
        project.json("../build/compile_commands.json")[0]["command"]
            .as_str()
            .unwrap()
            .contains("-c")
    );

    project.write("words.txt", "howdy\n").tick().edit("meson.build", "'counting',", "'tally',");
    project.sh("meson compile -C ../build");
    assert_eq!(project.sh("../build/greeter"), "howdy r1\n");
    assert!(!project.exists("../build/libcounting.a"), "Meson has `cleandead` remove it");
    project.sh("cd ../build; ninja clean; test ! -e greeter; ninja; ./greeter");
}

#[test]
#[ignore = "needs CMake"]
fn cmake_regenerates_globs_external_projects_and_several_configurations() {
    let project = manifest("");
    project.write(
        "CMakeLists.txt",
        "cmake_minimum_required(VERSION 3.18)\nproject(outer C)\ninclude(ExternalProject)
ExternalProject_Add(inner SOURCE_DIR ${CMAKE_SOURCE_DIR}/inner
  BUILD_BYPRODUCTS ${CMAKE_BINARY_DIR}/installed/lib/libinner.a CMAKE_ARGS -DCMAKE_INSTALL_PREFIX=${CMAKE_BINARY_DIR}/installed)
file(GLOB sources CONFIGURE_DEPENDS *.c)\nadd_executable(app ${sources})\nadd_dependencies(app inner)
target_link_libraries(app ${CMAKE_BINARY_DIR}/installed/lib/libinner.a)\n"
            ,
    );
    project.write("inner/CMakeLists.txt", "cmake_minimum_required(VERSION 3.18)\nproject(inner C)\nadd_library(inner inner.c)\ninstall(TARGETS inner)\n");
    project
        .write("inner/inner.c", "int inner(void) { return 0; }")
        .write("main.c", "int inner(void); int main(void) { return inner(); }");
    for _ in 0..2 {
        project.sh("rm -rf ../build; cmake -G Ninja -B ../build; cmake --build ../build -j 2; ../build/app");
        assert!(take_executed(&project).iter().any(|edge| edge.ends_with("inner-build")));
        project.ninja("-C ../build").ok().prints("no work to do");
    }
    project
        .tick()
        .write("more.c", "int more;")
        .ninja("-C ../build")
        .ok()
        .prints("Re-running CMake")
        .prints("more.c.o");
    project
        .sh("cd ../build; ninja help | grep clean; cmake --build . --target clean; test ! -e app");
    project.sh("cmake -G 'Ninja Multi-Config' -S inner -B ../multi; cd ../multi; cmake --build . --config Release; ninja; test -e Release/libinner.a -a -e Debug/libinner.a");
}

#[test]
#[ignore = "needs ccache"]
fn a_compile_through_ccache_is_cached_and_sees_its_headers() {
    let project = manifest("build a.o: cc a.c");
    project
        .edit("build.ninja", "&& cc", "&& ccache cc")
        .write("a.c", "#include \"a.h\"\n")
        .write("a.h", "int one;")
        .settles(&["a.o"]);
    project.start_over("a.o").settles(&[]);
    project.start_over("a.o ~/.cache/weaver").settles(&["a.o"]);
    project.write("a.h", "int two;").settles(&["a.o"]);
}
