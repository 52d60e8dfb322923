//! `VSIM` beside Redis's, at equal recall.
//!
//! Each server builds its own graph of the same vectors, with the default options. Like embeddings, the vectors lie in
//! overlapping clusters, in a space of far fewer dimensions than they have.

use std::io::{self, Write};
use std::time::Instant;

use fastrand::Rng;
use support::{Client, Program, Reply, Server};

use super::Bench;
use crate::host::{self, launch_on, pin_this_thread};

const PROGRAMS: [Program; 2] = [Program::Percore, Program::Redis8];
const DIMENSION: usize = 384;
const LATENT_DIMENSION: usize = 48;
const CLUSTERS: usize = 100;
const QUERIES: usize = 500;
/// The default of `COUNT`.
const WANTED: usize = 10;
const BATCH: usize = 50;
const EFFORTS: [usize; 7] = [10, 20, 40, 70, 100, 200, 400];
const RECALLS: [f64; 3] = [0.9, 0.95, 0.99];

type Words = Vec<Vec<u8>>;

/// How a server does with one `EF`.
#[derive(Clone, Copy)]
struct Point {
    recall: f64,
    per_second: f64,
}

pub fn report(bench: &Bench, count: usize, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}. {bench}", host::description())?;
    pin_this_thread(bench.load_cores[0])?;
    let mut vectors = vectors();
    let queries: Vec<_> = vectors.by_ref().take(QUERIES).collect();
    let members: Vec<_> = vectors.take(count).collect();
    let servers = PROGRAMS.map(|program| launch_on(program, &bench.server_cores[..1]).start());
    let [ours, theirs] = [host::version(PROGRAMS[0])?, host::version(PROGRAMS[1])?];

    writeln!(out, "\n### VSIM among {count} vectors of {DIMENSION} dimensions, on one core\n")?;
    writeln!(out, "| | {ours} | {theirs} | lead |\n|---|--:|--:|--:|")?;
    let [(ours, our_bytes), (theirs, their_bytes)] = servers.each_ref().map(|server| fill(server, &members));
    writeln!(out, "| `VADD`s a second | {ours:.0} | {theirs:.0} | {:.2} |", ours / theirs)?;
    writeln!(out, "| bytes for a vector | {our_bytes:.0} | {their_bytes:.0} | {:.2} |", their_bytes / our_bytes)?;

    // Both servers store the same bytes for a vector, so the truth is the same for both.
    let truth = run(&mut servers[1].client(), &searches(&queries, "TRUTH"));
    let mut curves = [Vec::new(), Vec::new()];
    for effort in EFFORTS {
        let requests = searches(&queries, &format!("EF {effort}"));
        let rates = bench.medians(&servers, |server| Ok(rate(server, &requests, bench)))?;
        write!(out, "| queries a second (recall) with `EF {effort}` |")?;
        for ((server, curve), per_second) in servers.iter().zip(&mut curves).zip(rates) {
            let recall = recall(&run(&mut server.client(), &requests), &truth);
            write!(out, " {per_second:.0} ({recall:.3}) |")?;
            curve.push(Point { recall, per_second });
        }
        writeln!(out, " |")?;
    }
    for recall in RECALLS {
        if let [Some(ours), Some(theirs)] = curves.each_ref().map(|curve| rate_at(curve, recall)) {
            writeln!(
                out,
                "| queries a second at a recall of {recall} | {ours:.0} | {theirs:.0} | {:.2} |",
                ours / theirs
            )?;
        }
    }
    Ok(())
}

/// Endless vectors, as `FP32` takes them.
fn vectors() -> impl Iterator<Item = Vec<u8>> {
    let mut random = Rng::with_seed(0);
    let bell = |random: &mut Rng| random.f32() + random.f32() + random.f32() - 1.5;
    let mut matrix = |rows, columns| -> Vec<Vec<f32>> {
        (0..rows).map(|_| (0..columns).map(|_| bell(&mut random)).collect()).collect()
    };
    let (axes, centres) = (matrix(LATENT_DIMENSION, DIMENSION), matrix(CLUSTERS, LATENT_DIMENSION));
    std::iter::repeat_with(move || {
        let mut vector = [0.0; DIMENSION];
        for (axis, centre) in axes.iter().zip(&centres[random.usize(..CLUSTERS)]) {
            let weight = centre + bell(&mut random);
            for (value, along) in vector.iter_mut().zip(axis) {
                *value += weight * along;
            }
        }
        vector.iter().flat_map(|value: &f32| value.to_le_bytes()).collect()
    })
}

fn request(command: &str, vector: &[u8], rest: &str) -> Words {
    let head = [command.as_bytes(), b"set", b"FP32", vector];
    head.into_iter().chain(rest.split(' ').map(str::as_bytes)).map(Vec::from).collect()
}

/// On one core Redis is quicker without a thread for each search.
fn searches(queries: &[Vec<u8>], options: &str) -> Vec<Words> {
    queries.iter().map(|query| request("VSIM", query, &format!("{options} NOTHREAD"))).collect()
}

fn run(client: &mut Client, requests: &[Words]) -> Vec<Reply> {
    requests.chunks(BATCH).flat_map(|batch| client.pipeline(batch)).collect()
}

/// Returns how many it added a second, and the bytes that each takes.
fn fill(server: &Server, members: &[Vec<u8>]) -> (f64, f64) {
    let mut client = server.client();
    let (start_bytes, start) = (client.used_memory(), Instant::now());
    for (first, batch) in (0..).step_by(BATCH).zip(members.chunks(BATCH)) {
        client
            .run_all((first..).zip(batch).map(|(name, vector): (usize, _)| request("VADD", vector, &name.to_string())));
    }
    let count = members.len() as f64;
    (count / start.elapsed().as_secs_f64(), client.used_memory().saturating_sub(start_bytes) as f64 / count)
}

/// The queries that the server answers in a second of its own CPU time.
fn rate(server: &Server, requests: &[Words], bench: &Bench) -> f64 {
    let cpu_time = || host::cpu_time(server.pid()).expect("the server is running");
    let (mut client, start, start_cpu) = (server.client(), Instant::now(), cpu_time());
    let mut answered = 0;
    while answered == 0 || start.elapsed() < bench.sample_time {
        answered += run(&mut client, requests).len();
    }
    answered as f64 / (cpu_time() - start_cpu).as_secs_f64()
}

fn recall(found: &[Reply], truth: &[Reply]) -> f64 {
    let hits =
        |(found, truth): (&Reply, &Reply)| truth.items().iter().filter(|name| found.items().contains(name)).count();
    found.iter().zip(truth).map(hits).sum::<usize>() as f64 / (WANTED * truth.len()) as f64
}

/// By a straight line, for the time that a query takes, between the points on either side. `None` if there are not two.
fn rate_at(curve: &[Point], recall: f64) -> Option<f64> {
    let [below, above] = curve.windows(2).find(|pair| pair[0].recall < recall && recall <= pair[1].recall)? else {
        return None;
    };
    let part = (recall - below.recall) / (above.recall - below.recall);
    Some(1.0 / ((1.0 - part) / below.per_second + part / above.per_second))
}
