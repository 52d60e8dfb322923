//! What each slot of a cluster node has cost, under `cluster-slot-stats-enabled`.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SLOTS: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
pub struct SlotCost {
    pub ticks: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
}

/// A cache line of its own, since neighbouring slots are on different shards.
#[derive(Default)]
#[repr(align(64))]
struct Line([AtomicU64; 3]);

/// It takes no memory until the first request is charged.
#[derive(Default)]
pub struct SlotCosts(OnceLock<Box<[Line]>>);

impl SlotCosts {
    pub fn add(&self, slot: u16, cost: SlotCost) {
        let lines = self.0.get_or_init(|| std::iter::repeat_with(Line::default).take(SLOTS).collect());
        for (total, amount) in lines[usize::from(slot)].0.iter().zip([cost.ticks, cost.input_bytes, cost.output_bytes])
        {
            total.fetch_add(amount, Relaxed);
        }
    }

    pub fn get(&self, slot: u16) -> SlotCost {
        let Some(lines) = self.0.get() else { return SlotCost::default() };
        let [ticks, input_bytes, output_bytes] = lines[usize::from(slot)].0.each_ref().map(|total| total.load(Relaxed));
        SlotCost { ticks, input_bytes, output_bytes }
    }

    /// Clears the slots that `is_cleared` picks.
    pub fn reset(&self, is_cleared: impl Fn(u16) -> bool) {
        let lines = (0..).zip(self.0.get().into_iter().flatten()).filter(|(slot, _)| is_cleared(*slot));
        lines.flat_map(|(_, line)| &line.0).for_each(|total| total.store(0, Relaxed));
    }
}
