//! The kernel files that decide which CPUs handle a NIC's packets.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};

use crate::{CpuList, Files, nic};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Knob {
    /// The CPUs that take an interrupt.
    Irq(usize),
    /// Receive packet steering: the CPUs to which a queue hands its packets.
    Rps { nic: String, queue: usize },
    /// Transmit packet steering: the CPUs that send through a queue.
    Xps { nic: String, queue: usize },
}

impl Knob {
    pub fn path(&self) -> String {
        match self {
            Self::Irq(irq) => format!("/proc/irq/{irq}/smp_affinity"),
            Self::Rps { nic, queue } => format!("/sys/class/net/{nic}/queues/rx-{queue}/rps_cpus"),
            Self::Xps { nic, queue } => format!("/sys/class/net/{nic}/queues/tx-{queue}/xps_cpus"),
        }
    }

    /// The inverse of [`Self::path`]. It keeps a file of saved values from naming anything else for root to write.
    pub fn from_path(path: &str) -> Option<Self> {
        let number = |name: &str, prefix| name.strip_prefix(prefix)?.parse().ok();
        match path.split('/').collect::<Vec<_>>()[..] {
            ["", "proc", "irq", irq, "smp_affinity"] => Some(Self::Irq(irq.parse().ok()?)),
            ["", "sys", "class", "net", nic, "queues", queue, "rps_cpus"] => {
                Some(Self::Rps { nic: nic.into(), queue: number(queue, "rx-")? })
            }
            ["", "sys", "class", "net", nic, "queues", queue, "xps_cpus"] => {
                Some(Self::Xps { nic: nic.into(), queue: number(queue, "tx-")? })
            }
            _ => None,
        }
    }

    pub fn label(&self, files: &Files) -> String {
        match self {
            Self::Irq(irq) => format!("irq {irq} {}", irq_name(files, *irq).escape_debug()),
            Self::Rps { nic, queue } => format!("RPS {} rx-{queue}", nic.escape_debug()),
            Self::Xps { nic, queue } => format!("XPS {} tx-{queue}", nic.escape_debug()),
        }
    }

    pub fn read(&self, files: &Files) -> Option<CpuList> {
        CpuList::from_mask(&files.read(self.path())?)
    }

    pub fn write(&self, files: &Files, cpus: &CpuList) -> io::Result<()> {
        OpenOptions::new()
            .write(true)
            .truncate(true)
            .open(files.path(self.path()))?
            .write_all(cpus.to_mask().as_bytes())
    }

    /// Whether the kernel is seen to keep this interrupt's affinity to itself. Older kernels tell only through debugfs
    /// or by refusing a write: see [`Self::refused_as_managed`].
    pub fn is_managed(&self, files: &Files) -> bool {
        let Self::Irq(irq) = self else { return false };
        let state = files.read(format!("/sys/kernel/debug/irq/irqs/{irq}")).unwrap_or_default();
        state.contains("IRQD_AFFINITY_MANAGED")
            || fs::metadata(files.path(self.path())).is_ok_and(|file| file.permissions().readonly())
    }

    pub fn refused_as_managed(&self, error: &io::Error) -> bool {
        matches!((self, error.raw_os_error()), (Self::Irq(_), Some(libc::EIO | libc::EPERM)))
    }
}

fn irq_name(files: &Files, irq: usize) -> String {
    files.read(format!("/sys/kernel/irq/{irq}/actions")).unwrap_or_default()
}

/// The NIC's interrupts, each with the number of the queue that it serves.
pub(super) fn interrupts(files: &Files, nic: &str) -> Vec<(usize, usize)> {
    let of_device = |directory: &String| {
        let mut irqs = files.numbered(format!("{directory}/msi_irqs"), "");
        if irqs.is_empty() {
            irqs.extend(files.parse::<usize>(format!("{directory}/irq")).filter(|&line| line != 0));
        }
        Some(irqs).filter(|irqs| !irqs.is_empty())
    };
    let irqs = nic::device_directories(nic).iter().find_map(of_device).unwrap_or_default();
    irqs.into_iter().enumerate().map(|(index, irq)| (irq, queue_in(&irq_name(files, irq)).unwrap_or(index))).collect()
}

/// Drivers end the name with the queue: `virtio0-input.3`, `eth0-TxRx-3`, `mlx5_comp3@pci:0000:3b:00.0`.
fn queue_in(name: &str) -> Option<usize> {
    name.split('@').next()?.rsplit(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
