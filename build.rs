//! Links the program at a fixed address. A position-independent one has some 40,000 pointers to relocate at
//! each start, which is a tenth of a small graph's no-op.

fn main() {
    let config = |name: &str| std::env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    if config("OS") == "linux"
        && config("ENV") == "gnu"
        && !config("FEATURE").contains("crt-static")
    {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
