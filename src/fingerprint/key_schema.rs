//! The versions of the rules for what goes into a key. A run's records store the number, so that a
//! key from an earlier release can still be computed and compared.

#[derive(Clone, Copy, PartialEq)]
pub enum KeySchema {
    /// `transitive` is false unless it is set, and Python's bytecode counts as input.
    First = 1,
    Current = 2,
}
