//! No wake-up is lost.
//!
//! Every core has timers, so one that had slept through a wake-up would soon find its work anyway, and the only sign
//! would be a delay. So these checks run whenever every thread sleeps, before any time may pass.

use crate::clients::history::Call;
use crate::world::{Network, Node, Thread};

/// For a server none of whose threads could run.
pub fn check_nobody_has_work(node: &mut Node, network: &Network) {
    for (index, event_loop) in node.loops.iter().enumerate() {
        assert!(!event_loop.core.has_work(), "a wake-up is lost: core {index} sleeps though it has work");
    }
    // A task that has nothing to do will do nothing if it is polled all the same.
    let signs = |node: &Node| {
        let woken_cores = node.loops.iter().filter(|event_loop| event_loop.woken.is_set()).count();
        let woken_tasks = node.tasks.iter().filter(|task| task.woken.is_set()).count();
        [woken_cores, woken_tasks, node.tasks.len(), node.disk.steps(), network.moved_bytes()]
    };
    let before = signs(node);
    let Some(index) = fastrand::choice(0..node.tasks.len()) else { return };
    let name = node.tasks[index].name;
    node.step(Thread::Task(index));
    assert!(signs(node) == before, "a wake-up is lost: the task {name:?} sleeps though it has work");
}

/// For a call that is unanswered though no thread could run.
pub fn check_may_wait(call: &Call) {
    let waits_by_nature = call.is_blocking() || matches!(call.name(), "WAIT" | "WAITAOF" | "SAVE");
    assert!(waits_by_nature, "a wake-up is lost: only a timer could get {:?} its reply", call.operation);
}

mod controls {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::Poll;

    use futures_lite::future;
    use percore::drivers::jobs;
    use percore::order::Needs;

    use crate::clients::{Traffic, Workload};
    use crate::seeds::failure_of;
    use crate::world::{Setup, World};

    #[test]
    fn a_core_that_misses_its_waker_is_refused() {
        let failure = failure_of(|| {
            let mut world = World::default();
            let port = world.start(&Setup::with_shards(2));
            world.settle();
            let node = world.node(port);
            jobs::submit(&node.order, Needs::everything(&node.order.server), |_| ());
            node.loops[0].woken.set(false);
            world.step();
        });
        assert!(failure.contains("a wake-up is lost: core"), "{failure}");
    }

    #[test]
    fn a_task_that_nobody_wakes_is_refused() {
        let failure = failure_of(|| {
            let mut world = World::default();
            let port = world.start(&Setup::with_shards(1));
            let flag = Arc::new(AtomicBool::new(false));
            let seen = flag.clone();
            let wait = future::poll_fn(move |_| if seen.load(Relaxed) { Poll::Ready(()) } else { Poll::Pending });
            world.node(port).spawn(async |_| wait.await);
            world.settle();
            flag.store(true, Relaxed);
            world.run_until(|_| false);
        });
        assert!(failure.contains("the task \"scenario\" sleeps"), "{failure}");
    }

    #[test]
    fn a_request_that_waits_for_a_timer_is_refused() {
        let failure = failure_of(|| {
            let mut world = World::default();
            let port = world.start(&Setup::with_shards(1));
            let mut traffic = Traffic::start(&mut world, port, &Workload::any());
            traffic.send("CLIENT PAUSE 50 ; GET k");
            traffic.run(&mut world);
        });
        assert!(failure.contains("only a timer could get"), "{failure}");
    }
}
