//! `percore tune`: the interrupt affinities and packet steering masks that a plan implies.
//!
//! This is the only code in percore that changes the host, and only [`apply`] and [`revert`] do.

mod knob;
mod saved;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde_json::{Value, json};

use self::knob::Knob;
use crate::{CpuList, Error, Files, Host, Plan, Report};

/// Under `/run`, so that the saved values go at a reboot, as the applied ones do.
pub const DEFAULT_SAVE_FILE: &str = "/run/percore/tune.saved";

#[derive(Debug, PartialEq, Eq)]
enum State {
    Pending,
    Unchanged,
    Written,
    /// The kernel spreads this interrupt itself, and will not move it.
    Managed,
    /// The interrupt or queue has gone since its value was saved.
    Gone,
    Failed(String),
}

#[derive(Debug)]
struct Change {
    knob: Knob,
    label: String,
    from: CpuList,
    to: CpuList,
    state: State,
}

/// A list of changes, and what became of each.
#[derive(Debug)]
pub struct Tuning {
    changes: Vec<Change>,
    notes: Vec<String>,
}

/// What [`apply`] would write.
pub fn preview(files: &Files, host: &Host, plan: &Plan) -> Result<Tuning, Error> {
    let nic = &plan.nic.as_ref().ok_or_else(|| no_nic(host))?.name;
    let changes = wanted(files, nic, plan).into_iter().map(|(knob, to)| Change::new(files, knob, to));
    let changes: Vec<Change> = changes.filter(|change| change.state != State::Gone).collect();
    let mut notes = plan.warnings.clone();
    if !changes.iter().any(|change| matches!(change.knob, Knob::Irq(_))) {
        notes.push(format!("{nic} shows no interrupts. Most drivers ask for them only when the link is up."));
    }
    if !files.processes(&["irqbalance"]).is_empty() {
        notes.push("irqbalance is running, and will move the interrupts again. Stop it, or ban them there.".into());
    }
    Ok(Tuning { changes, notes })
}

/// Saves the present values in `save_file`, and then writes the new ones.
pub fn apply(files: &Files, host: &Host, plan: &Plan, save_file: &Path) -> Result<Tuning, Error> {
    let mut tuning = preview(files, host, plan)?;
    let mut saved = saved::load(save_file)?;
    for change in tuning.changes.iter().filter(|change| change.state == State::Pending) {
        // After several applies, a revert goes back to before the first.
        if saved.iter().all(|(knob, _)| *knob != change.knob) {
            saved.push((change.knob.clone(), change.from.clone()));
        }
    }
    saved::store(save_file, &saved)?;
    for change in &mut tuning.changes {
        change.write(files);
    }
    Ok(tuning)
}

/// Restores the values in `save_file`. Those that cannot be restored stay in it, for another try.
pub fn revert(files: &Files, save_file: &Path) -> Result<Tuning, Error> {
    let saved = saved::load(save_file)?;
    if saved.is_empty() {
        return Err(Error(format!("nothing to revert: no values are saved in {save_file:?}")));
    }
    let mut changes: Vec<Change> = saved.into_iter().map(|(knob, to)| Change::new(files, knob, to)).collect();
    for change in &mut changes {
        change.write(files);
    }
    let left = changes.iter().filter(|change| change.failed()).map(|change| (change.knob.clone(), change.to.clone()));
    saved::store(save_file, &left.collect())?;
    Ok(Tuning { changes, notes: Vec::new() })
}

fn no_nic(host: &Host) -> Error {
    let names: Vec<&str> = host.nics.iter().map(|nic| &*nic.name).collect();
    if names.is_empty() {
        return Error("this host shows no network card to tune; in a container, run this on the host".into());
    }
    Error(format!("choose a network card with --nic: {}", names.join(", ")))
}

fn wanted(files: &Files, nic: &str, plan: &Plan) -> Vec<(Knob, CpuList)> {
    let irq_cpu = |queue: usize| plan.irq.iter().cycle().skip(queue % plan.irq.len().max(1)).take(1).collect();
    let irqs = knob::interrupts(files, nic).into_iter().map(|(irq, queue)| (Knob::Irq(irq), irq_cpu(queue)));

    // RPS costs an interrupt between CPUs, which pays only when there are too few queues to use every irq core.
    let queues = |prefix| files.numbered(format!("/sys/class/net/{nic}/queues"), prefix);
    let receive = queues("rx-");
    let transmit = queues("tx-");
    let helpers = if receive.len() < plan.irq.len() { plan.irq.clone() } else { CpuList::default() };
    let rps = receive.iter().map(|&queue| (Knob::Rps { nic: nic.into(), queue }, helpers.clone()));

    // Shards are dealt over the transmit queues, so that as few as possible contend for a queue's lock.
    let senders = |index| plan.shard_cpus().iter().skip(index).step_by(transmit.len()).collect();
    let xps = transmit.iter().enumerate().map(|(index, &queue)| (Knob::Xps { nic: nic.into(), queue }, senders(index)));

    irqs.chain(rps).chain(xps).collect()
}

impl Tuning {
    /// The CPUs that the interrupts which can be moved were allowed on, before any change.
    pub(crate) fn irq_cpus_now(&self) -> CpuList {
        let movable = |change: &&Change| matches!(change.knob, Knob::Irq(_)) && change.state != State::Managed;
        self.changes.iter().filter(movable).flat_map(|change| change.from.iter()).collect()
    }
}

impl Change {
    fn new(files: &Files, knob: Knob, to: CpuList) -> Self {
        let from = knob.read(files);
        let state = match &from {
            None => State::Gone,
            Some(from) if *from == to => State::Unchanged,
            Some(_) if knob.is_managed(files) => State::Managed,
            Some(_) => State::Pending,
        };
        Self { label: knob.label(files), from: from.unwrap_or_default(), knob, to, state }
    }

    fn write(&mut self, files: &Files) {
        if self.state == State::Pending {
            self.state = match self.knob.write(files, &self.to) {
                Ok(()) => State::Written,
                Err(error) if self.knob.refused_as_managed(&error) => State::Managed,
                Err(error) => State::Failed(error.to_string()),
            };
        }
    }

    fn failed(&self) -> bool {
        matches!(self.state, State::Failed(_))
    }
}

impl State {
    /// A name for programs, and a detail for people.
    fn words(&self) -> (&'static str, Option<&str>) {
        match self {
            Self::Pending => ("pending", None),
            Self::Unchanged => ("unchanged", None),
            Self::Written => ("written", None),
            Self::Managed => ("managed", Some("the kernel will not move it; see isolcpus=managed_irq")),
            Self::Gone => ("gone", None),
            Self::Failed(cause) => ("failed", Some(cause)),
        }
    }
}

impl Display for Tuning {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let width = self.changes.iter().map(|change| change.label.len()).max().unwrap_or(0);
        let shown = |cpus: &CpuList| if cpus.is_empty() { "none".into() } else { cpus.to_string() };
        for Change { label, from, to, state, .. } in &self.changes {
            let (name, detail) = state.words();
            let detail = detail.map(|detail| format!(": {detail}")).unwrap_or_default();
            writeln!(f, "{label:width$}  {:>11} -> {:11}  {name}{detail}", shown(from), shown(to))?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "\nWarning: {note}"))?;
        if self.changes.iter().any(|change| change.state == State::Pending) {
            writeln!(f, "\nNothing was changed. Add --apply, as root, to write the pending values.")?;
        }
        Ok(())
    }
}

impl Report for Tuning {
    fn to_json(&self) -> Value {
        let change = |Change { knob, label, from, to, state }: &Change| {
            let (state, detail) = state.words();
            let from = Value::from_iter(from.iter());
            let to = Value::from_iter(to.iter());
            json!({ "name": label, "path": knob.path(), "from": from, "to": to, "state": state, "detail": detail })
        };
        json!({ "changes": Value::from_iter(self.changes.iter().map(change)), "warnings": self.notes })
    }

    fn succeeded(&self) -> bool {
        !self.changes.iter().any(Change::failed)
    }
}
