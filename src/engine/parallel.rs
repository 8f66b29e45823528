//! Uses a second core where there is enough work to repay a thread.

/// Does two things at once, unless they are about only a few tasks or items.
pub fn in_parallel<A: Send, B>(
    tasks: usize,
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B,
) -> (A, B) {
    if tasks < 500 {
        return (first(), second());
    }
    let mut a = None;
    let b = rayon::in_place_scope(|scope| {
        scope.spawn(|_| a = Some(first()));
        second()
    });
    (a.expect("the scope waits for its thread, and passes on a panic"), b)
}
