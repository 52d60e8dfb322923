//! What each connection sends next. There is no I/O here.

use super::rows::{DIGEST, Group, KEYS, QUEUES, VALUE_BYTES};
use crate::template::{Blank, Template};

/// The skew of hot keys, as in YCSB: the likeliest of 20,000 gets 9% of the requests.
const ZIPF_EXPONENT: f64 = 0.99;
/// Every server is sent the same numbers, as far as the order of its replies allows.
const SEED: u64 = 1;

/// Requests that are sent together.
type Step = Vec<Template>;

/// A [`Group`]'s tasks, ready to send.
pub struct Tasks {
    depth: usize,
    tasks: Vec<Vec<Step>>,
    /// Each task's index, as many times as its weight.
    lots: Vec<usize>,
}

/// What one connection remembers between its requests.
#[derive(Default)]
pub struct Progress {
    client: u32,
    key: u32,
    queue: u32,
    /// The task that it has begun, and the next step of that.
    unfinished: Option<(usize, usize)>,
}

/// The source of every connection's choices.
pub struct Numbers {
    random: fastrand::Rng,
    serial: u32,
    /// For each key, the sum of the weights of the hot keys up to it.
    zipf_sums: Vec<f64>,
}

impl Tasks {
    pub fn new(group: &Group, digest: &str) -> Tasks {
        let step = |text: &str| text.split(',').map(|line| Template::new(line, VALUE_BYTES)).collect();
        let steps = |text: &str| text.replace(DIGEST, digest).split(';').map(step).collect();
        let lots = group.tasks.iter().enumerate().flat_map(|(index, &(weight, _))| vec![index; weight as usize]);
        Tasks {
            depth: group.depth,
            tasks: group.tasks.iter().map(|(_, text)| steps(text)).collect(),
            lots: lots.collect(),
        }
    }

    /// Writes a connection's next pipeline, and returns how many requests are in it. A step that must wait for replies
    /// ends the pipeline early, and is sent alone.
    pub fn write_pipeline(&self, progress: &mut Progress, numbers: &mut Numbers, output: &mut Vec<u8>) -> usize {
        if let Some((task, step)) = progress.unfinished {
            return self.write_step(task, step, progress, numbers, output);
        }
        let mut requests = 0;
        for _ in 0..self.depth {
            let task = self.lots[numbers.random.usize(..self.lots.len())];
            requests += self.write_step(task, 0, progress, numbers, output);
            if progress.unfinished.is_some() {
                break;
            }
        }
        requests
    }

    fn write_step(
        &self,
        task: usize,
        step: usize,
        progress: &mut Progress,
        numbers: &mut Numbers,
        output: &mut Vec<u8>,
    ) -> usize {
        let steps = &self.tasks[task];
        for template in &steps[step] {
            template.write(output, |blank| numbers.fill(blank, progress));
        }
        progress.unfinished = (step + 1 < steps.len()).then_some((task, step + 1));
        steps[step].len()
    }
}

impl Progress {
    pub fn of_client(client: u32) -> Progress {
        Progress { client, ..Progress::default() }
    }
}

impl Numbers {
    pub fn new() -> Numbers {
        let mut sum = 0.0;
        let zipf_sums = (1..=KEYS).map(|rank| {
            sum += f64::from(rank).powf(-ZIPF_EXPONENT);
            sum
        });
        Numbers { random: fastrand::Rng::with_seed(SEED), serial: 0, zipf_sums: zipf_sums.collect() }
    }

    fn fill(&mut self, blank: Blank, progress: &mut Progress) -> u32 {
        let remember = |memory: &mut u32, number| {
            *memory = number;
            number
        };
        match blank {
            Blank::Key => remember(&mut progress.key, self.random.u32(..KEYS)),
            Blank::HotKey => remember(&mut progress.key, self.hot_key()),
            Blank::SameKey => progress.key,
            Blank::Queue => remember(&mut progress.queue, self.random.u32(..QUEUES)),
            Blank::SameQueue => progress.queue,
            Blank::Client => progress.client,
            Blank::Serial => {
                self.serial += 1;
                self.serial
            }
        }
    }

    fn hot_key(&mut self) -> u32 {
        let point = self.random.f64() * self.zipf_sums[KEYS as usize - 1];
        self.zipf_sums.partition_point(|&sum| sum < point) as u32
    }
}

#[cfg(test)]
mod tests {
    use support::Reply;

    use super::*;

    fn line(mut frame: &[u8]) -> String {
        Vec::from_iter(Reply::read(&mut frame).unwrap().items().iter().map(Reply::text)).join(" ")
    }

    /// The first pipelines of client 7, with each request as a line.
    fn pipelines(depth: usize, tasks: &[(u32, &'static str)], count: usize) -> Vec<Vec<String>> {
        let tasks = Tasks::new(&Group { connections: 1, depth, tasks: tasks.to_vec() }, "abc");
        let (mut progress, mut numbers) = (Progress::of_client(7), Numbers::new());
        let pipeline = |_| {
            let mut output = Vec::new();
            let requests = tasks.write_pipeline(&mut progress, &mut numbers, &mut output);
            let lines: Vec<_> = crate::frame::frames(&output).map(line).collect();
            assert_eq!(lines.len(), requests);
            lines
        };
        (0..count).map(pipeline).collect()
    }

    #[test]
    fn a_pipeline_holds_as_many_tasks_as_its_depth() {
        let sent = pipelines(2, &[(1, "EVALSHA <digest> {j<client>}, SCAN <serial>")], 1);
        assert_eq!(sent, [["EVALSHA abc {j7}", "SCAN 1", "EVALSHA abc {j7}", "SCAN 2"]]);
    }

    #[test]
    fn a_task_of_several_steps_waits_between_them_and_keeps_its_key() {
        let sent = pipelines(16, &[(1, "WATCH <key>; MULTI, DEL <same-key>, EXEC")], 3);
        assert_eq!(sent.iter().map(Vec::len).collect::<Vec<_>>(), [1, 3, 1]);
        assert_eq!(sent[1], ["MULTI", &sent[0][0].replace("WATCH", "DEL"), "EXEC"]);
        assert_ne!(sent[2], sent[0]);
    }

    #[test]
    fn tasks_are_picked_by_weight_and_hot_keys_by_rank() {
        let sent = pipelines(10_000, &[(99, "GET <hot-key>"), (1, "PING")], 1).concat();
        let count = |wanted: &str| sent.iter().filter(|&line| line == wanted).count();
        assert!((60..140).contains(&count("PING")));
        assert!((800..1000).contains(&count("GET key:000000000000")));
        assert!((380..530).contains(&count("GET key:000000000001")));
    }
}
