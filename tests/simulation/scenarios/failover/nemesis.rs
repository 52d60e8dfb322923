//! The faults. Each lasts until a later one ends it, so they pile up.

use super::group::{Group, SENTINELS};
use crate::seeds::{one_in, pick, reach};

pub fn strike(group: &mut Group) {
    group.collect_events();
    for mend in [Group::heal, Group::resume, Group::restart_dead] {
        if one_in(2) {
            mend(group);
        }
    }
    let faults = [isolate, isolate, split, cut_at_random, break_links, pause, crash, crash, stop_sentinel];
    for _ in 0..pick(&[1, 1, 2]) {
        pick(&faults)(group);
    }
}

fn all_ports(group: &Group) -> Vec<u16> {
    group.setups.keys().copied().chain(SENTINELS).collect()
}

/// Cuts each way between two processes for which `is_cut` holds.
fn cut_where(group: &mut Group, mut is_cut: impl FnMut(u16, u16) -> bool) {
    let ports = all_ports(group);
    let ways = ports.iter().flat_map(|&from| ports.iter().map(move |&to| (from, to)));
    let ways = Vec::from_iter(ways.filter(|&(from, to)| from != to && is_cut(from, to)));
    group.note(format_args!("cut: {ways:?}"));
    group.world.network.cut(ways);
}

fn isolate(group: &mut Group) {
    let server = group.alleged_master();
    let side = [server, if one_in(2) { pick(&all_ports(group)) } else { server }];
    cut_where(group, |from, to| side.contains(&from) != side.contains(&to));
}

fn split(group: &mut Group) {
    let side = Vec::from_iter(all_ports(group).into_iter().filter(|_| fastrand::bool()));
    cut_where(group, |from, to| side.contains(&from) != side.contains(&to));
}

/// Some may be heard and yet hear nothing, or reach each other only through a third.
fn cut_at_random(group: &mut Group) {
    cut_where(group, |_, _| one_in(5));
}

fn break_links(group: &mut Group) {
    group.note("all links break");
    group.world.network.break_links();
}

/// The master as often as not.
fn victim(group: &Group) -> Option<u16> {
    let living = group.living();
    Some(group.alleged_master()).filter(|port| living.contains(port) && !one_in(3)).or_else(|| fastrand::choice(living))
}

fn pause(group: &mut Group) {
    if let Some(port) = victim(group) {
        group.note(format_args!("{port} is paused"));
        group.world.node(port).is_paused = true;
    }
}

fn crash(group: &mut Group) {
    let Some(port) = victim(group) else { return };
    let disk = group.world.kill(port);
    let how = pick(&["is killed", "loses power", "loses its data"]);
    match how {
        "loses power" => disk.lose_power_tearing(&mut fastrand::Rng::new()),
        "loses its data" => {
            reach("a server restarts without its data");
            disk.keep_only(|path| path.extension().is_some_and(|kind| kind == "term" || kind == "conf"));
        }
        _ => {}
    }
    group.note(format_args!("{port} {how}"));
    group.setups.get_mut(&port).expect("it was started").disk = disk;
    group.dead.push(port);
    if one_in(3) {
        group.restart_dead();
    }
}

fn stop_sentinel(group: &mut Group) {
    let Some(port) = fastrand::choice(&group.world.sentinels).map(|sentinel| sentinel.port) else { return };
    if one_in(2) {
        group.note(format_args!("{port} is paused"));
        group.world.sentinel(port).is_paused = true;
    } else {
        group.note(format_args!("{port} is killed"));
        let file = group.world.kill_sentinel(port);
        group.dead_sentinels.push((port, file));
    }
}
