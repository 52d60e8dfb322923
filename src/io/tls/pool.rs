//! The threads that compute handshakes, and where they run.
//!
//! There is a place for one on each housekeeping core that has no shard, and at least one. But on many hosts nearly all
//! cores are shards'. So under a backlog the pool also borrows the cores of shards that have time to spare, with a thread
//! of the idle priority on each, from which the kernel takes the core back as soon as the shard wakes. Such a thread may
//! be stopped anywhere and for long, so it is given one task at a time, and shares no lock or queue with a shard.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use numa::{CpuList, Plan};

use crate::io::thread::run_only_when_idle;

/// Up to this many tasks wait for a housekeeping core, where they are sure to run.
const MAX_BACKLOG: usize = 4;

/// Where one thread runs.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Place {
    cpus: CpuList,
    /// The shards whose core it borrows, if any.
    lenders: Vec<usize>,
}

/// In the order of preference.
fn places(plan: &Plan) -> Vec<Place> {
    let spare = plan.housekeeping.without(&plan.shard_cpus());
    // Under a quota, only a shard that rests leaves any time over.
    let own_count = if plan.quota_cores.is_some() { 1 } else { spare.len().max(1) };
    let mut places = vec![Place { cpus: spare.or(plan.housekeeping.clone()), lenders: Vec::new() }; own_count];
    // The first shard's core is the last to be idle.
    for cpu in Vec::from_iter(plan.lendable.iter()).into_iter().rev() {
        let lenders = (0..plan.shards.len()).filter(|&shard| plan.shards[shard].cpu == cpu).collect();
        places.push(Place { cpus: CpuList::from_iter([cpu]), lenders });
    }
    // A quota that is used up stops the shards too, whatever the priority of those who used it.
    places.truncate(plan.quota_cores.map_or(usize::MAX, |cores| (cores / 2).max(1)));
    places
}

struct Member<T> {
    place: Place,
    /// There once its thread has been started.
    tasks: Option<mpsc::Sender<T>>,
    is_working: bool,
}

/// Does a task on the thread of that number, and reports to the pool's owner, who then calls [`Pool::release`].
type Work<T> = Arc<dyn Fn(usize, T) + Send + Sync>;

/// A thread is started with its first task, and then stays.
pub(super) struct Pool<T> {
    members: Vec<Member<T>>,
    is_pinned: bool,
    work: Work<T>,
}

impl<T: Send + 'static> Pool<T> {
    /// Starts the first thread, so that there always is one.
    pub fn start(plan: &Plan, work: impl Fn(usize, T) + Send + Sync + 'static) -> io::Result<Pool<T>> {
        let members = places(plan).into_iter().map(|place| Member { place, tasks: None, is_working: false }).collect();
        let mut pool = Pool { members, is_pinned: plan.pinned, work: Arc::new(work) };
        pool.spawn(0)?;
        Ok(pool)
    }

    /// The thread for the first of `waiting` tasks, if it should have one now.
    pub fn choose(&mut self, waiting: usize, is_shard_busy: impl Fn(usize) -> bool) -> Option<usize> {
        let may_use = |Place { lenders, .. }: &Place| {
            lenders.is_empty() || (waiting > MAX_BACKLOG && !lenders.iter().copied().any(&is_shard_busy))
        };
        let index = self.members.iter().position(|member| !member.is_working && may_use(&member.place))?;
        if self.members[index].tasks.is_none()
            && let Err(error) = self.spawn(index)
        {
            tracing::warn!("Cannot start another thread for TLS handshakes: {error}");
            // It is never released, and so not tried again.
            self.members[index].is_working = true;
            return None;
        }
        Some(index)
    }

    /// Gives a task to the thread that was just chosen.
    pub fn give(&mut self, index: usize, task: T) {
        let member = &mut self.members[index];
        member.is_working = true;
        member.tasks.as_ref().and_then(|tasks| tasks.send(task).ok()).expect("a chosen thread runs");
    }

    pub fn release(&mut self, index: usize) {
        self.members[index].is_working = false;
    }

    fn spawn(&mut self, index: usize) -> io::Result<()> {
        let (sender, tasks) = mpsc::channel();
        let Place { cpus, lenders } = self.members[index].place.clone();
        let is_pinned = self.is_pinned;
        let work = self.work.clone();
        thread::Builder::new().name(format!("tls-{index}")).spawn(move || {
            // If either is refused, it stays on the housekeeping cores, where it was born.
            if lenders.is_empty() || run_only_when_idle() {
                let _ = numa::enter_housekeeping(&cpus, is_pinned);
            }
            for task in tasks {
                work(index, task);
            }
        })?;
        self.members[index].tasks = Some(sender);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use numa::{Host, Request};

    use super::*;

    fn eight_cores() -> Host {
        Host::synthetic("pack:1 [numa] core:8 pu:1").unwrap()
    }

    /// The cores of each place, with a star where they are borrowed.
    fn described(host: &Host, request: Request) -> String {
        let star = |place: &Place| if place.lenders.is_empty() { "" } else { "*" };
        let places = places(&numa::plan(host, &request).unwrap());
        Vec::from_iter(places.iter().map(|place| format!("{}{}", place.cpus, star(place)))).join(" ")
    }

    #[test]
    fn the_places_grow_with_the_cores_and_keep_to_a_core_map() {
        let host = eight_cores();
        let list = |text: &str| Some(text.parse().unwrap());
        assert_eq!(described(&host, Request::default()), "0-7 7* 6* 5* 4* 3* 2* 1* 0*");
        assert_eq!(described(&host, Request { housekeeping_cores: list("6-7"), ..Request::default() }), "6-7 6-7");
        assert_eq!(described(&host, Request { shard_cores: list("0-4"), ..Request::default() }), "5-7 5-7 5-7");
        let overlapping = Request { shard_cores: list("0-6"), housekeeping_cores: list("6-7"), ..Request::default() };
        assert_eq!(described(&host, overlapping), "7 6*");
        let with_smt = Host::synthetic("pack:1 [numa] core:2 pu:2").unwrap();
        assert_eq!(described(&with_smt, Request::default()), "1,3 1,3 2* 0*");
    }

    #[test]
    fn the_places_take_at_most_half_of_a_quota() {
        let count = |millicores| {
            let host = Host { quota_millicores: Some(millicores), ..eight_cores() };
            places(&numa::plan(&host, &Request::default()).unwrap()).len()
        };
        assert_eq!([500, 2000, 6000].map(count), [1, 1, 3]);
    }

    #[test]
    fn only_a_backlog_borrows_a_core_and_never_a_busy_shard_s() {
        let plan = numa::plan(&eight_cores(), &Request { pin: Some(false), ..Request::default() }).unwrap();
        let mut pool = Pool::start(&plan, |_, ()| ()).unwrap();
        let give = |pool: &mut Pool<()>, waiting| {
            pool.choose(waiting, |shard| shard != 2 && shard != 5).inspect(|&index| pool.give(index, ()))
        };
        assert_eq!([1, MAX_BACKLOG].map(|waiting| give(&mut pool, waiting)), [Some(0), None]);
        let lenders = [(); 3].map(|()| give(&mut pool, 1000).map(|index| pool.members[index].place.lenders[0]));
        assert_eq!(lenders, [Some(5), Some(2), None]);
        pool.release(0);
        assert_eq!(give(&mut pool, 1000), Some(0));
        assert_eq!(pool.members.iter().filter(|member| member.tasks.is_some()).count(), 3);
    }
}
