//! The recipes of `docs/ci.md`, checked by the services' own linter and schema.

use super::servers::{conda_tool, tool};
use crate::harness::*;
use crate::manual::blocks;

fn recipes(having: &str) -> Vec<String> {
    blocks("docs/ci.md", "yaml").into_iter().filter(|recipe| recipe.contains(having)).collect()
}

/// What a linter says of a recipe, which is its last argument.
fn lint(linter: std::path::PathBuf, flags: &[&str], recipe: &str) -> Ran {
    let project = Project::empty();
    project.write("recipe.yml", recipe);
    Ran::of(project.program(linter.to_str().unwrap()).args(flags).arg("recipe.yml"))
}

#[test]
#[ignore = "needs actionlint"]
fn those_for_github_pass_actionlint_and_give_each_leg_of_a_matrix_its_own_keys() {
    let recipes = recipes("runs-on:");
    assert!(recipes.len() == 2 && recipes.iter().any(|recipe| recipe.contains("matrix:")));
    for recipe in recipes {
        lint(conda_tool("actionlint"), &[], &recipe).ok();
        lint(conda_tool("actionlint"), &[], &recipe.replace("github.job ", "github.jobs "))
            .exits(1);
        let keys = Vec::from_iter(recipe.lines().filter(|line| line.contains("github.run_id")));
        assert!(!keys.is_empty() && keys.iter().all(|key| key.contains("strategy.job-index")));
    }
}

#[test]
#[ignore = "needs check-jsonschema"]
fn the_one_for_gitlab_fits_its_schema_and_leaves_time_to_save_the_cache() {
    let [recipe] = recipes("script:").try_into().unwrap();
    let flags = ["--builtin-schema", "vendor.gitlab-ci"];
    lint(tool("check-jsonschema"), &flags, &recipe).ok();
    lint(tool("check-jsonschema"), &flags, &recipe.replace("exit_codes", "codes")).exits(1);
    let minutes = |key| -> u32 {
        recipe.split_once(key).unwrap().1.split('m').next().unwrap().parse().unwrap()
    };
    assert!(minutes("RUNNER_SCRIPT_TIMEOUT: ") < minutes("timeout: "));
}
