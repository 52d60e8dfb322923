//! A server with an AOF and one client, on a disk that fails at each of its steps in turn and loses power.

use support::Reply;

use crate::clients::Client;
use crate::seeds::run_once;
use crate::world::{Fragile, Setup, World, clock};

const TRANSACTIONS: usize = 11;
/// The keys are on both shards.
const TRANSACTION: [&str; 6] = ["MULTI", "INCR a", "INCR b", "INCR c", "INCR d", "EXEC"];

struct Rig {
    world: World,
    port: u16,
    client: Client,
}

impl Rig {
    fn start(disk: &Fragile, policy: &str) -> Result<Rig, String> {
        let mut world = World::default();
        let setup = Setup { disk: disk.clone(), ..Setup::with_shards(2) };
        let port = world.try_start(&setup.set("appendonly", "yes").set("appendfsync", policy))?;
        let client = Client::connect(&world, port);
        Ok(Rig { world, port, client })
    }

    /// The replies, unless the client is cut off.
    fn call(&mut self, requests: &[&str]) -> Option<Vec<Reply>> {
        for request in requests {
            self.client.send(request);
        }
        self.client.try_await_replies(&mut self.world, requests.len())
    }

    /// Whether a transaction is acknowledged.
    fn write(&mut self) -> bool {
        self.call(&TRANSACTION).is_some_and(|replies| !replies.iter().any(Reply::is_error))
    }

    /// Writes before, during and after two rewrites, and returns how many transactions were acknowledged.
    fn live(&mut self) -> usize {
        let is_acknowledged = |number: &usize| {
            match number % 5 {
                2 => drop(self.call(&["BGREWRITEAOF"])),
                4 => self.world.run_until(|world| world.node(self.port).order.server.aof.status().rewrite.is_none()),
                _ => {}
            }
            self.write()
        };
        (0..TRANSACTIONS).take_while(is_acknowledged).count()
    }

    fn sync(&mut self) -> Result<(), String> {
        self.world.run_task(self.port, async |order| order.server.aof.sync().await)
    }

    fn stop(mut self) {
        self.world.stop(self.port);
    }
}

/// How many transactions were acknowledged on `disk`, and the disk as it was then.
fn lifetime(disk: &Fragile, policy: &str) -> (usize, Fragile) {
    let Ok(mut rig) = Rig::start(disk, policy) else { return (0, disk.copy()) };
    let acknowledged = rig.live();
    let copy = disk.copy();
    rig.stop();
    (acknowledged, copy)
}

/// How many transactions a start on `disk` finds. Each must be whole.
fn survivors(disk: &Fragile) -> usize {
    let mut rig = Rig::start(disk, "always").unwrap();
    let replies = rig.call(&TRANSACTION).unwrap();
    rig.stop();
    let counts: Vec<_> = replies[TRANSACTION.len() - 1].items().iter().map(Reply::integer).collect();
    assert_eq!(counts, [counts[0]; 4], "half a transaction");
    counts[0] as usize - 1
}

fn after_loss_of_power(disk: &Fragile) -> Fragile {
    let copy = disk.copy();
    copy.lose_power();
    copy
}

/// Shows `check` what was acknowledged and what was on the disk, with the disk failing from each of its steps on.
fn fail_at_each_step(policy: &str, check: fn(usize, usize, Fragile)) {
    let (all, sound) = lifetime(&Fragile::default(), policy);
    assert!(all == TRANSACTIONS && sound.steps() > 40);
    for step in 0..=sound.steps() {
        let disk = Fragile::default();
        disk.fail_from(step);
        let (acknowledged, torn) = lifetime(&disk, policy);
        check(step, acknowledged, torn);
    }
}

#[test]
fn under_always_no_failure_or_loss_of_power_loses_an_acknowledged_write() {
    run_once(|| {
        fail_at_each_step("always", |step, acknowledged, torn| {
            let unsynced = torn.copy();
            unsynced.lose_power_tearing(&mut fastrand::Rng::new());
            for found in [survivors(&torn), survivors(&unsynced)] {
                assert!((acknowledged..=acknowledged + 1).contains(&found), "step {step}: {found} of {acknowledged}");
            }
        });
    });
}

#[test]
fn without_syncs_no_failure_loses_an_acknowledged_write() {
    run_once(|| {
        fail_at_each_step("no", |step, acknowledged, torn| assert!(survivors(&torn) >= acknowledged, "step {step}"))
    });
}

#[test]
fn after_a_failed_sync_no_write_is_acknowledged_until_a_rewrite() {
    run_once(|| {
        let disk = Fragile::default();
        let mut rig = Rig::start(&disk, "no").unwrap();
        let order = rig.world.node(rig.port).order.clone();
        assert_eq!(rig.sync(), Ok(()));
        assert!(rig.write());
        disk.fail_from(disk.steps());
        assert!(rig.sync().is_err());
        rig.world.run_until(|_| order.rules().aof_fault.is_some() && order.server.aof.status().failures > 0);

        // The rewrite is tried again by itself, but only after a pause.
        disk.mend();
        assert!(rig.call(&TRANSACTION).unwrap()[1].to_string().starts_with("-MISCONF"));
        rig.world.run_until(|_| order.rules().aof_fault.is_none());
        let survivor = after_loss_of_power(&disk);
        drop(order);
        rig.stop();
        assert_eq!(survivors(&survivor), 1);
    });
}

#[test]
fn without_syncs_a_loss_of_power_leaves_a_shorter_aof() {
    run_once(|| {
        let (acknowledged, disk) = lifetime(&Fragile::default(), "no");
        assert!((7..acknowledged).contains(&survivors(&after_loss_of_power(&disk))));
    });
}

#[test]
fn under_everysec_a_write_is_on_the_disk_after_a_second_and_not_before() {
    run_once(|| {
        let disk = Fragile::default();
        let mut rig = Rig::start(&disk, "everysec").unwrap();
        assert!(rig.write());
        rig.world.run_until(|world| world.node(rig.port).order.server.aof.synced_offset() > 0);
        let synced_us = clock::now_us();
        assert!(rig.write());
        let disks = [800_000, 1_100_000].map(|later_us| {
            rig.world.run_until(|_| clock::now_us() >= synced_us + later_us);
            after_loss_of_power(&disk)
        });
        rig.stop();
        assert_eq!(disks.each_ref().map(survivors), [1, 2]);
    });
}
