//! Starts each action as soon as its own dependencies are durable and a slot is free, and commits
//! finished ones in groups. `scheduler.rs` decides; the other files are its queues and its threads.

mod checks;
mod commits;
mod first_pass;
mod halt;
mod notices;
mod pool;
mod scheduler;
mod services;
mod slots;
mod threads;
mod uploads;
mod work;

pub use first_pass::finish_up_to_date;
pub use threads::schedule;
