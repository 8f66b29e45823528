//! Threads for jobs that block. There are as many as there have been jobs at once; the scheduler
//! bounds that. A job that panics reports the panic in place of its result.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::Scope;

use crossbeam_channel::{Receiver, Sender};

type Job<'e, R> = Box<dyn FnOnce() -> R + Send + 'e>;

pub struct Pool<'s, 'e, R> {
    scope: &'s Scope<'s, 'e>,
    jobs: (Sender<Job<'e, R>>, Receiver<Job<'e, R>>),
    results: Sender<R>,
    of_panic: fn(&(dyn Any + Send)) -> R,
    threads: usize,
    busy: usize,
}

impl<'s, 'e, R: Send + 'e> Pool<'s, 'e, R> {
    pub fn new(
        scope: &'s Scope<'s, 'e>,
        results: Sender<R>,
        of_panic: fn(&(dyn Any + Send)) -> R,
    ) -> Self {
        Self { scope, jobs: crossbeam_channel::unbounded(), results, of_panic, threads: 0, busy: 0 }
    }

    pub fn start(&mut self, job: impl FnOnce() -> R + Send + 'e) {
        self.busy += 1;
        let _ = self.jobs.0.send(Box::new(job));
        if self.busy <= self.threads {
            return;
        }
        let (jobs, results, of_panic) = (self.jobs.1.clone(), self.results.clone(), self.of_panic);
        let run = move |job| {
            results
                .send(catch_unwind(AssertUnwindSafe(job)).unwrap_or_else(|panic| of_panic(&*panic)))
        };
        let work = {
            let run = run.clone();
            move || jobs.iter().for_each(|job: Job<'e, R>| drop(run(job)))
        };
        match std::thread::Builder::new().spawn_scoped(self.scope, work) {
            Ok(_) => self.threads += 1,
            // At the system's limit the job waits for a thread, or with none at all is done here.
            Err(_) if self.threads > 0 => {}
            Err(_) => self.jobs.1.try_iter().for_each(|job| drop(run(job))),
        }
    }

    /// To be called for each result.
    pub fn job_ended(&mut self) {
        self.busy -= 1;
    }

    pub fn is_idle(&self) -> bool {
        self.busy == 0
    }
}
